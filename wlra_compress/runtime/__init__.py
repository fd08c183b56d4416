"""Turns compressed layers into what a fast runtime takes: kernels, folded norms and layouts."""
