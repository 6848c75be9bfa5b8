"""What GPyTorch sees: priors, the kernel, its operators and its prediction strategy."""
