"""The plan for the test that `vet` applies."""
