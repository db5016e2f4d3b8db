//! The status page in Chromium, on three real nodes.

use serde_json::json;

use crate::{browser::Browser, support::*};

const HOSTILE: &str = "/<img/src=x/onerror=window.hacked=1><b>bold</b>";

struct Page(Browser);

impl Page {
    fn of(node: &Node) -> Self {
        let browser = Browser::start();
        browser.open(&format!("http://{}/", node.admin));
        Self(browser)
    }

    /// The text of each element that `selector` matches, with single spaces.
    fn texts(&self, selector: &str) -> Vec<String> {
        let script = r"return [...document.querySelectorAll(arguments[0])]
            .map((element) => (element.innerText ?? element.textContent).replace(/\s+/g, ' ').trim())";
        serde_json::from_value(self.0.run(script, &[json!(selector)])).unwrap()
    }

    #[track_caller]
    fn await_text(&self, selector: &str, words: &str) {
        let is_shown = || self.texts(selector).iter().any(|text| text.contains(words));
        eventually(&format!("{selector} says {words:?}"), is_shown);
    }

    fn look_up(&self, path: &str) {
        self.0.run("path.value = arguments[0]; document.querySelector('#lookup button').click()", &[json!(path)]);
    }

    /// Opens the page again in a frame as narrow as a phone. The page itself may hold no frame, so `/healthz` does.
    fn overflow_on_a_phone(&self, node: &Node, path: &str) -> i64 {
        self.0.open(&format!("http://{}/healthz", node.admin));
        let script = "
            const frame = Object.assign(document.createElement('iframe'), { src: '/', width: 340, height: 700 });
            const find = (selector) => frame.contentDocument.querySelector(selector);
            const appearance = async (selector) => {
                while (!find(selector)) await new Promise((resolve) => setTimeout(resolve, 20));
            };
            document.body.append(frame);
            await appearance('#downloads .item');
            find('#path').value = arguments[0];
            find('#lookup button').click();
            await appearance('#location .item');
            const boxes = [...frame.contentDocument.querySelectorAll('html, .scroll')];
            return Math.max(...boxes.map((box) => box.scrollWidth - box.clientWidth));";
        self.0.run(script, &[json!(path)]).as_i64().unwrap()
    }
}

#[test]
fn the_page_shows_a_healthy_cluster_at_work() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "");
    let clip = origin.file("/clip.mp4", 4 * CHUNK);
    let [primary, second] = cluster.roles("/clip.mp4").map(|n| &cluster[n]);
    (0..4).for_each(|_| _ = primary.get("/clip.mp4").has_body(&clip));
    cluster.settle();

    let page = Page::of(primary);
    page.await_text("#verdict", "✓ All is well. All 3 members are alive");
    page.await_text("#figures div", "Hits by requests 75.0% of 4 requests");
    page.await_text("#figures div", "Hits by bytes 75.0% of 1 MiB");
    page.await_text("#zones", "default ✓ working");
    page.await_text("#zones", "4 chunks");
    page.await_text("#origins", &origin.url());
    page.await_text("#downloads", "This node is downloading nothing");
    let share = |member: &serde_json::Value| {
        format!("{}: alive, {:.1}%", member["name"].as_str().unwrap(), 100.0 * member["share"].as_f64().unwrap())
    };
    assert_eq!(page.texts("#ring .arc title"), ["a", "b", "c"].map(|name| share(&primary.member(name))));
    let areas = "return [...document.querySelectorAll('#traffic polygon')].filter((area) => area.getBBox().height > 0)
        .map((area) => area.textContent)";
    assert!(page.0.run(areas, &[]).as_array().unwrap().contains(&json!("origin")));

    page.look_up("/clip.mp4");
    page.await_text("#location", &format!("{} primary owner ✓ 4 of 4 chunks chunks 0–3", primary.name));
    page.await_text("#location", &format!("{} owner ✓ 4 of 4 chunks", second.name));
    page.look_up("/never-asked-for");
    page.await_text("#location", "primary owner ○ holds nothing");
    page.look_up("no-slash");
    page.await_text("#location", "expected a path that begins with");

    page.0.run("path.value = '/half-typ'; path.focus(); path.setSelectionRange(2, 4)", &[]);
    primary.get("/clip.mp4").has_body(&clip);
    page.await_text("#figures", "of 5 requests");
    let typing = "return [document.activeElement.id, path.value, path.selectionStart, path.selectionEnd]";
    assert_eq!(page.0.run(typing, &[]), json!(["path", "/half-typ", 2, 4]));

    page.0.run("getSelection().selectAllChildren(document.querySelector('#figures div:nth-child(3) dd'))", &[]);
    let selected = page.0.run("return String(getSelection())", &[]);
    primary.get("/clip.mp4").has_body(&clip);
    page.await_text("#figures.held", "of 5 requests");
    assert_eq!(page.0.run("return String(getSelection())", &[]), selected);
    page.0.run("getSelection().removeAllRanges()", &[]);
    page.await_text("#figures", "of 6 requests");
}

#[test]
fn a_paused_download_with_a_hostile_name_is_shown_as_text_and_fits_a_phone() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "");
    // As markup, this would read differently.
    let path = format!("/'&lt;b&gt;{}", "long".repeat(30));
    let target = format!("{path}?token=secret");
    let (film, gate) = (origin.file(&target, 2 * CHUNK), origin.pause_at(CHUNK / 2));
    let [owner] = cluster.roles(&target.replace('&', "%26")).map(|n| &cluster[n]);
    let mut viewer = owner.get(&target);
    viewer.take(CHUNK / 2);

    let page = Page::of(owner);
    page.await_text("#downloads .item", "↓ downloading from origin");
    page.await_text("#downloads .item", "at 32 KiB of 128 KiB");
    assert_eq!(page.texts("#downloads code")[0], path);

    page.look_up(HOSTILE);
    page.await_text("#location code", HOSTILE);
    page.look_up(&HOSTILE[1..]);
    page.await_text("#location .refusal", &HOSTILE[1..]);
    assert_eq!(page.0.run("return [document.images.length, 'hacked' in window]", &[]), json!([0, false]));

    assert_eq!(page.overflow_on_a_phone(owner, &path), 0);

    page.0.open(&format!("http://{}/", owner.admin));
    page.await_text("#downloads .item", &path);
    gate.open();
    assert_eq!(viewer.take(film.len() - CHUNK / 2), film[CHUNK / 2..]);
    page.await_text("#downloads", "This node is downloading nothing");
}

#[test]
fn the_page_says_what_is_wrong_and_when_its_own_node_is_gone() {
    let origin = Origin::start();
    let mut cluster = Cluster::start(3, &origin, QUICK_TO_NOTICE);
    let page = Page::of(&cluster[0]);
    page.await_text("#verdict", "All is well");

    cluster[2].kill();
    page.await_text("#verdict p", "✕ c is down. Others have stepped in.");
    page.await_text("#ring .count", "2/3");
    assert_eq!(page.texts("#ring .arc.bad text"), ["✕ c"]);
    assert!(page.texts("#ring tbody tr")[0].contains("✕ down"));

    origin.go_down();
    let mut paths = (0..).map(|n| format!("/missing/{n}"));
    eventually("the origin is shown as suspended", || {
        assert_eq!(cluster[0].get(&paths.next().unwrap()).status, 502);
        let text = page.texts("body").concat();
        text.contains("✕ suspended") && text.contains("No origin of media is usable")
    });
    page.await_text("#verdict", "failed in the last minute");

    cluster[0].kill();
    page.await_text("#verdict", "✕ a is not answering (no connection). What is below is from");
    page.await_text("main.stale", "Ring");
    origin.come_back();
    cluster[0].run();
    cluster[2].run();
    page.await_text("main:not(.stale) #ring .count", "3/3");
}
