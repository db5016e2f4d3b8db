//! The shipped layer list, served by a directory to a node with the shipped config.

use std::{
    net::SocketAddr,
    process::{Child, Command},
};

use crate::{CHECKOUT, support::*};

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

#[test]
fn a_node_serves_the_shipped_layer_list() {
    let _machine = share_of_machine();
    let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
    let layers = format!("{CHECKOUT}/cluster-config/directory-layers.txt");
    let mut directory = Command::new(BINARY);
    directory.args(["directory", "--listen", &address.to_string(), "--layers", &layers]);
    let _directory = Running(directory.spawn().unwrap());
    eventually("the directory listens", || connect(address).is_ok());

    let mut node = Node::new("a", address.ip(), "http://127.0.0.1");
    let own = format!(
        "node.data_dir = 'data'
         http.listen = ['{}']
         cluster = {{ listen = '{}', secret = 'a secret for tests', directories = ['http://{address}'] }}",
        node.http, node.peer
    );
    node.unconfigure("sites", "media").configure(include_str!("../../cluster-config/directory-node.toml"));
    node.unconfigure("cluster", "secret_file").configure(&own).run();

    eventually("the layers are served", || node.get("/tiles/world.json").status == 200);
    assert_eq!(node.get("/tiles/world.json").json()["maxzoom"], 18);
    assert_eq!(node.get("/tiles/roads.json").json()["maxzoom"], 14);
}
