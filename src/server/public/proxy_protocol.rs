//! The header by which a network load balancer says whose connection it passes on, in both versions.

use std::{io, net::IpAddr};

use ppp::{v1, v2};
use tokio::{io::AsyncReadExt, net::TcpStream};

const V2_FIXED_LEN: usize = 16;
const V1_MAX_LEN: usize = 107;

/// The specification allows 64 KiB, but the longest that cloud balancers send is a few hundred bytes.
const V2_MAX_LEN: usize = 4096;

/// The client's address; `None` if the balancer speaks for itself, as in a health check. Reads nothing beyond the header.
pub async fn read_client(stream: &mut TcpStream) -> io::Result<Option<IpAddr>> {
    let mut header = vec![0; v1::PROTOCOL_PREFIX.len()];
    stream.read_exact(&mut header).await?;
    let client = match &header[..] {
        start if start == v1::PROTOCOL_PREFIX.as_bytes() => read_text(stream, header).await?,
        start if v2::PROTOCOL_PREFIX.starts_with(start) => read_binary(stream, header).await?,
        _ => return Err(invalid("the connection does not begin with one")),
    };
    Ok(client.map(|address| address.to_canonical()))
}

async fn read_text(stream: &mut TcpStream, mut header: Vec<u8>) -> io::Result<Option<IpAddr>> {
    while header.last() != Some(&b'\n') && header.len() < V1_MAX_LEN {
        let mut ahead = [0; V1_MAX_LEN];
        let available = stream.peek(&mut ahead[header.len()..]).await?;
        let line_end = memchr::memchr(b'\n', &ahead[header.len()..][..available]);
        // At the end of the stream, asking for one byte brings the error.
        let until = header.len() + line_end.map_or(available.max(1), |at| at + 1);
        read_until(stream, &mut header, until).await?;
    }
    let line = str::from_utf8(&header).ok().filter(|line| line.is_ascii() && line.ends_with(v1::PROTOCOL_SUFFIX));
    let line = line.ok_or_else(|| invalid("its line does not end as it must"))?;
    Ok(match v1::Header::try_from(line).map_err(invalid)?.addresses {
        v1::Addresses::Tcp4(ends) => Some(ends.source_address.into()),
        v1::Addresses::Tcp6(ends) => Some(ends.source_address.into()),
        v1::Addresses::Unknown => None,
    })
}

async fn read_binary(stream: &mut TcpStream, mut header: Vec<u8>) -> io::Result<Option<IpAddr>> {
    read_until(stream, &mut header, V2_FIXED_LEN).await?;
    let len = V2_FIXED_LEN + usize::from(u16::from_be_bytes([header[14], header[15]]));
    if len > V2_MAX_LEN {
        return Err(invalid(format_args!("it is longer than {V2_MAX_LEN} bytes")));
    }
    read_until(stream, &mut header, len).await?;
    let header = v2::Header::try_from(&header[..]).map_err(invalid)?;
    Ok(match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(ends)) => Some(ends.source_address.into()),
        (v2::Command::Proxy, v2::Addresses::IPv6(ends)) => Some(ends.source_address.into()),
        _ => None,
    })
}

async fn read_until(stream: &mut TcpStream, header: &mut Vec<u8>, len: usize) -> io::Result<usize> {
    let have = header.len();
    header.resize(len, 0);
    stream.read_exact(&mut header[have..]).await
}

fn invalid(cause: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("expected a PROXY protocol header: {cause}"))
}
