"""The paper's studies and the accuracy checks, which `make paper` runs. See docs/validation.md."""
