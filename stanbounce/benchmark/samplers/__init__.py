"""The samplers that can be measured, behind one interface."""
