"""Templates."""

from sandlot.api.native.wire import routes

router = routes("templates")
