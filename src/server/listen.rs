//! Binding a TCP port.

use std::{io, net::TcpListener};

use socket2::{Domain, Socket, Type};

use crate::config::Listen;

const BACKLOG: i32 = 8192;

/// `key` names the setting in an error.
pub fn listen(key: &str, address: Listen) -> io::Result<TcpListener> {
    let bind = || {
        let socket = Socket::new(Domain::for_address(address.0), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        // So that "0.0.0.0:80" and "[::]:80" can be listed together.
        if address.0.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.bind(&address.0.into())?;
        socket.listen(BACKLOG)?;
        Ok(socket.into())
    };
    bind().map_err(cannot_listen(key, address))
}

pub fn cannot_listen(key: &str, address: Listen) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{key}: cannot listen on {address}: {error}"))
}
