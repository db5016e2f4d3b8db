//! Layers that `ringside directory` lists.

use std::fs;

use super::*;
use crate::discovery::Directory;

#[test]
fn nodes_serve_a_directorys_layers_and_remember_them_while_it_is_down() {
    let (wms, files) = (Wms::start(), tempfile::tempdir().unwrap());
    let (url, list) = (wms.url(), files.path().join("layers"));
    let flags = ["--layers", list.to_str().unwrap()];
    let lines = format!(
        "# layers\r\nworld {url}/wms?map=a land EPSG:3857 - 32 32 png 5\r\nown {url}/wms land EPSG:4326 - 32 32 png 5\r\n"
    );
    fs::write(&list, format!("{lines}broken {url}/wms land EPSG:2056 - 32 32 png 5")).unwrap();
    let refusal = ringside(&[&["directory", "--listen", &format!("127.0.0.1:{}", free_port())], &flags[..]].concat());
    assert_holds(&String::from_utf8_lossy(&refusal.stderr), &["line 4", "bbox"]);

    fs::write(&list, lines).unwrap();
    let directory = Directory::start(&flags);
    let settings = format!("cluster = {{ directories = ['http://{}'], directory_layers = true }}\n", directory.address);
    let mut cluster = serve(2, &wms, &(settings + &layer("own", &wms, "")));
    for node in cluster.iter() {
        eventually("the list is saved", || node.path("data/layers").exists());
    }
    for node in cluster.iter() {
        edition(node, [5, 3, 4]);
        assert_eq!(node.get(&path([6, 0, 0])).status, 404);
    }
    assert_eq!(wms.maps().len(), 1);
    // The config's layer wins over the directory's of the same name.
    cluster[0].get("/tiles/own/1/1/0.png").shows(in_mercator([1, 1, 0]), [SIDE; 2]);
    cluster[0].reload();
    edition(&cluster[0], [5, 3, 4]);

    drop(directory);
    cluster.iter_mut().for_each(|node| _ = node.stop());
    wms.redraw();
    let cluster = cluster.run();
    cluster.iter().for_each(|node| assert_eq!([[5, 3, 4], [5, 20, 20]].map(|tile| edition(node, tile)), [0, 1]));
}
