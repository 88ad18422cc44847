"""A specimen's mesh and phases, from files, outlines or DIC points."""
