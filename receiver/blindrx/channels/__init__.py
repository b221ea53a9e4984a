"""Several receivers on one input, each through its retunes and at its own pace."""
