"""The service's business logic, with no HTTP and no system calls. `service.Core` is the entry point."""
