"""For `cimport` only: capi.pxd declares its functions, and Python sees none of them."""
