//! Where the host is.

use std::io;
use std::path::PathBuf;
use std::str::FromStr;

use drowse_protocol::PORT;
use socket2::{Domain, SockAddr, Socket, Type};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Address {
    Vsock { cid: u32, port: u32 },
    Unix(PathBuf),
}

#[derive(Debug, thiserror::Error)]
#[error("give vsock, vsock:CID, vsock:CID:PORT or unix:PATH")]
pub(crate) struct AddressError;

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        if let Some(path) = text.strip_prefix("unix:").filter(|path| !path.is_empty()) {
            return Ok(Self::Unix(path.into()));
        }
        let number = |text: &str| text.parse().map_err(|_| AddressError);
        match text.split(':').collect::<Vec<_>>()[..] {
            ["vsock"] => Ok(Self::Vsock { cid: libc::VMADDR_CID_HOST, port: PORT }),
            ["vsock", cid] => Ok(Self::Vsock { cid: number(cid)?, port: PORT }),
            ["vsock", cid, port] => Ok(Self::Vsock { cid: number(cid)?, port: number(port)? }),
            _ => Err(AddressError),
        }
    }
}

impl Address {
    pub(super) fn connect(&self) -> io::Result<Socket> {
        let (domain, address) = match self {
            Self::Vsock { cid, port } => (Domain::VSOCK, SockAddr::vsock(*cid, *port)),
            Self::Unix(path) => (Domain::UNIX, SockAddr::unix(path)?),
        };
        let socket = Socket::new(domain, Type::STREAM, None)?;
        socket.connect(&address)?;
        Ok(socket)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_address_is_read() {
        let read = |text: &str| text.parse::<Address>().ok();
        assert_eq!(read("vsock"), Some(Address::Vsock { cid: 2, port: PORT }));
        assert_eq!(read("vsock:1:99"), Some(Address::Vsock { cid: 1, port: 99 }));
        assert_eq!(read("unix:/a:b"), Some(Address::Unix("/a:b".into())));
        assert_eq!([read(""), read("unix:"), read("vsock:x"), read("/a")], [const { None }; 4]);
    }
}
