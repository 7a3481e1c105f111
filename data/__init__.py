"""Small text files that ship in the wheel, as ``nipype_conn.data``."""
