"""The checks of `sandlot doctor`."""
