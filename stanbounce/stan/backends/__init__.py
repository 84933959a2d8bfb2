"""stanli and the C++ build, both behind BridgeStan's interface."""
