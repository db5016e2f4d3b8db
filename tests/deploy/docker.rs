//! Things in the Docker engine that are removed when they are dropped.

use std::{net::Ipv4Addr, process::Command};

use ipnet::Ipv4Net;

use crate::run;

#[track_caller]
pub fn docker(arguments: &[&str]) -> String {
    run(Command::new("docker").args(arguments))
}

/// For cleaning up, which must not panic.
pub fn try_docker(arguments: &[&str]) {
    let _ = Command::new("docker").args(arguments).output();
}

pub fn unique_name() -> String {
    format!("ringside-test-{:08x}", fastrand::u32(..))
}

/// A bridge with no route beyond this machine.
pub struct Network {
    pub name: String,
    subnet: Ipv4Net,
}

impl Network {
    pub fn create() -> Self {
        // Docker finds a free subnet, but lets containers choose addresses only in one that was named.
        let name = unique_name();
        docker(&["network", "create", "--internal", &name]);
        let mut network = Self { name: name.clone(), subnet: Ipv4Net::default() };
        let subnet = docker(&["network", "inspect", "--format", "{{(index .IPAM.Config 0).Subnet}}", &name]);
        network.subnet = subnet.parse().unwrap();
        docker(&["network", "rm", &name]);
        docker(&["network", "create", "--internal", "--subnet", &subnet, &name]);
        network
    }

    /// This machine's address on the bridge.
    pub fn gateway(&self) -> Ipv4Addr {
        self.address(0)
    }

    pub fn address(&self, n: usize) -> Ipv4Addr {
        self.subnet.hosts().nth(n).unwrap()
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        try_docker(&["network", "rm", &self.name]);
    }
}
