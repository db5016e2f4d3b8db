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
}

impl Network {
    pub fn create() -> Self {
        let network = Self { name: unique_name() };
        docker(&["network", "create", "--internal", &network.name]);
        network
    }

    /// This machine's address on the bridge.
    pub fn gateway(&self) -> Ipv4Addr {
        let subnet = docker(&["network", "inspect", "--format", "{{(index .IPAM.Config 0).Subnet}}", &self.name]);
        subnet.parse::<Ipv4Net>().unwrap().hosts().next().unwrap()
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        try_docker(&["network", "rm", &self.name]);
    }
}
