//! Brings the host's built-in vsock device back after the server has restarted.
//!
//! QEMU hands a vsock device its queues only when the guest's driver starts. A new server therefore
//! hears nothing until the driver is bound again.

use std::path::Path;
use std::{fs, io};

const DRIVER: &str = "/sys/bus/virtio/drivers/vmw_vsock_virtio_transport";

pub(super) fn rebind_driver() -> io::Result<()> {
    let driver = Path::new(DRIVER);
    for entry in fs::read_dir(driver)? {
        let name = entry?.file_name();
        if name.as_encoded_bytes().starts_with(b"virtio") {
            fs::write(driver.join("unbind"), name.as_encoded_bytes())?;
            fs::write(driver.join("bind"), name.as_encoded_bytes())?;
        }
    }
    Ok(())
}
