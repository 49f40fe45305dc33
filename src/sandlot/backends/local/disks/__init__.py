"""Sandboxes' disks, snapshots and volumes, as ext4 images or as directories."""
