"""Uses NumPy with LAPACK, then makes a call that only seccomp would refuse."""

import ctypes
import errno

import numpy

print("determinant", round(numpy.linalg.det(numpy.diag([1.0, 2.0, 3.0]))))
libc = ctypes.CDLL(None, use_errno=True)
print("unshare", "allowed" if libc.unshare(0) == 0 else errno.errorcode[ctypes.get_errno()])
