"""A fit as a file or a pickle, and the migration of those of earlier releases."""

from gpmanifold._fitting.storage.archive import pack, read_record, unpack, unpack_format_1, write_record

__all__ = ["pack", "read_record", "unpack", "unpack_format_1", "write_record"]
