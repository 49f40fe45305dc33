"""The public interface of warm pools, for one server or for several replicas."""

from sandlot.core.pools.local_pools import Pools
from sandlot.core.pools.shared_pools import SharedPools

__all__ = ["Pools", "SharedPools"]
