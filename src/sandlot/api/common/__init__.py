"""HTTP code shared by all APIs: authentication, request bodies, streaming and errors."""
