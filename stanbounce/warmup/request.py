"""Where a released pickle of a `BouncyKernel` looks for its options."""

from stanbounce.dynamics.request import Request as Request
