//! A real nginx that serves a directory, and logs the bytes that it sends to `sent.log`.

use std::{
    fs,
    path::Path,
    process::{Child, Command},
};

use crate::support::*;

pub struct Nginx(Child);

impl Nginx {
    /// `directives` go into its `server` block.
    pub fn start(root: &Path, port: u16, directives: &str) -> Self {
        let temporary: String =
            ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path tmp;")).concat();
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
             http {{ log_format bytes $body_bytes_sent; access_log sent.log bytes; {temporary}
                     server {{ listen 127.0.0.1:{port}; root .; expires 1h; {directives} }} }}"
        );
        fs::write(root.join("nginx.conf"), config).unwrap();
        let process = Command::new("nginx").arg("-p").arg(root).args(["-c", "nginx.conf", "-e", "error.log"]).spawn();
        let nginx = Self(process.expect("nginx is needed"));
        eventually("nginx listens", || connect(([127, 0, 0, 1], port).into()).is_ok());
        nginx
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}
