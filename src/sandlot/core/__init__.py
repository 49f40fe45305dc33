"""The rules of the service, each once. No HTTP and no system calls; `service.Core` is the way in."""
