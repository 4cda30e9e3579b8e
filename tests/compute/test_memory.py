from botorch_glw._compute.memory import recycled_rows


def test_memory_is_reused_only_once_its_last_view_is_gone():
    view = recycled_rows(2, 1237)[0, :5]
    address = view.ctypes.data
    other = recycled_rows(2, 1237)
    assert other.ctypes.data != address
    del view
    assert recycled_rows(2, 1237).ctypes.data == address
