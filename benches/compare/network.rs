//! Runs a part again on a loopback interface of its own, which is made to look like another network.

use std::{env, process::Command};

use crate::support::{Result, process::find_program};

/// Tells the part what its network is like.
const DESCRIPTION: &str = "RINGSIDE_BENCH_NETWORK";

pub fn describe() -> String {
    env::var(DESCRIPTION).unwrap_or_else(|_| "on loopback".into())
}

pub fn has_ethernet_packets() -> bool {
    env::var_os(DESCRIPTION).is_some()
}

/// Needs root.
pub fn with_ethernet_packets(part: &str) -> Result {
    inside("with an MTU of 1,500", "ip link set lo up mtu 1500", part)
}

fn inside(description: &str, setup: &str, part: &str) -> Result {
    find_program("ip", "iproute2")?;
    let mut command = Command::new(find_program("unshare", "util-linux")?);
    command.args(["--net", "sh", "-ec", &format!("{setup}; exec \"$0\" --bench {part}")]).arg(env::current_exe()?);
    match command.env(DESCRIPTION, description).status()?.success() {
        true => Ok(()),
        false => Err("it failed in its network namespace, which takes root".into()),
    }
}
