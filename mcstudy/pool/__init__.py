"""The one way to run tasks on a cluster, whatever becomes of its workers or its scheduler."""
