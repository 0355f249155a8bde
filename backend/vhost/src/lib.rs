//! The vhost-user block device.
