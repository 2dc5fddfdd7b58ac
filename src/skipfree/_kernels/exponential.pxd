from skipfree._kernels.runtime cimport Stack, Work, address


cdef inline double number(Work* w, const Stack* stack, int lane, Py_ssize_t k) noexcept nogil:
    """Entry k of a lane's column of doubles."""
    return (<double*>(address(stack, w.index[lane]) + k * stack.row_step))[0]
