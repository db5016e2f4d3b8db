//! Keeps a URL that a stranger published from leading into the operator's own network.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    task::{Context, Poll},
};

use futures_util::future::BoxFuture;
use hyper_util::client::legacy::connect::dns::Name;

pub const REFUSAL: &str = "the origin's address is private, and allow_private_origins is not set";

/// Whether the address can belong to a host on the internet.
pub fn is_public(address: IpAddr) -> bool {
    let embedded = |high: u16, low: u16| is_public(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into());
    match address.to_canonical() {
        IpAddr::V4(v4) => {
            let is_reserved =
                matches!(v4.octets(), [0 | 224.., ..] | [100, 64..128, ..] | [192, 0, 0, _] | [198, 18 | 19, ..]);
            !(is_reserved || v4.is_loopback() || v4.is_private() || v4.is_link_local() || v4.is_documentation())
        }
        IpAddr::V6(v6) => match v6.segments() {
            // NAT64 and 6to4 lead to the IPv4 address within.
            [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => embedded(high, low),
            [0x2001, ..0x200 | 0xdb8, ..] => false,
            [first, ..] => (0x2000..0x3fff).contains(&first),
        },
    }
}

/// The connector dials a literal address without asking the resolver, so it is checked here.
pub fn names_private_address(uri: &http::Uri) -> bool {
    let host = uri.host().unwrap_or("").trim_matches(['[', ']']);
    host.parse().is_ok_and(|address| !is_public(address))
}

/// The addresses that are checked are the ones that are dialled, so DNS cannot change its mind between.
#[derive(Clone)]
pub struct Resolver {
    pub public_only: bool,
}

impl tower_service::Service<Name> for Resolver {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        let public_only = self.public_only;
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let allowed: Vec<_> = found.filter(|address| !public_only || is_public(address.ip())).collect();
            if allowed.is_empty() && public_only { Err(io::Error::other(REFUSAL)) } else { Ok(allowed.into_iter()) }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::is_public;

    #[test]
    fn only_addresses_of_the_internet_are_public() {
        let private = "0.0.0.0 127.0.0.1 127.9.9.9 10.1.2.3 172.16.0.1 172.31.255.255 192.168.1.1 169.254.0.1 \
            100.64.0.1 100.127.0.1 192.0.0.8 198.18.0.1 224.0.0.1 255.255.255.255 :: ::1 ::127.0.0.1 ::ffff:10.0.0.1 \
            fe80::1 fc00::1 fd12::1 fec0::1 ff02::1 64:ff9b::a00:1 64:ff9b:1::1 2002:7f00:1:: 2001::1 2001:db8::1";
        let public = "1.2.3.4 172.15.0.1 172.32.0.1 100.63.0.1 100.128.0.1 223.1.1.1 ::ffff:1.2.3.4 2a01::1 \
            2001:4000::1 64:ff9b::102:304 2002:102:304::";
        for (list, expected) in [(private, false), (public, true)] {
            list.split_whitespace().for_each(|text| assert_eq!(is_public(text.parse().unwrap()), expected, "{text}"));
        }
    }
}
