"""The one way to start or join Ray, for scripts of your own. See `running/cluster.py`."""

from eln_study.study.running.cluster import loopback_environment, ray_session, scratch_folder

__all__ = ["loopback_environment", "ray_session", "scratch_folder"]
