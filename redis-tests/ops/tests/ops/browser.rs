//! The HTML report in headless Chromium.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use approx_harness::{Flavor, Launch};
use c_tests::run;
use serde_json::{Value, json};

use crate::{browse, unpack_deb};

const MARKUP: &str = "</td></table><script>document.title='run'</script><img src=x>&amp;";

/// The report runs no script, so a page around it does the measuring.
const PROBE: &str = r#"<!doctype html><iframe src="report.html" style="width: WIDTHpx; height: 900px; border: 0"
onload="const page = this.contentDocument, all = (selector) => [...page.querySelectorAll(selector)];
const cold = all('td').filter((cell) => cell.textContent == 'not warm').length;
const chart = page.querySelector('svg').getBoundingClientRect();
const isInChart = (box) => box.left >= chart.left && box.right <= chart.right && box.bottom <= chart.bottom;
document.body.textContent = encodeURIComponent(JSON.stringify({
  title: page.title,
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  foreign: all('script, img, link, iframe').length + this.contentWindow.performance.getEntriesByType('resource').length,
  names: all('td.name').map((cell) => cell.textContent),
  points: ['g.lru', 'g.adaptive'].map((series) => all(series + ' circle').length + cold / 2),
  first: page.querySelector('h2').textContent,
  clipped: all('svg text, svg circle').filter((part) => !isInChart(part.getBoundingClientRect())).length,
  isChartWide: chart.width > 280,
  config: page.querySelector('#config').textContent,
}))"></iframe>"#;

fn measured(folder: &Path, width: u32) -> Value {
    let probe = folder.join("probe.html");
    fs::write(&probe, PROBE.replace("WIDTH", &width.to_string())).unwrap();
    let mut chromium = Command::new("chromium");
    chromium.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
    ]);
    chromium.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--allow-file-access-from-files",
    ]);
    // Chromium has no sandbox for root.
    chromium.args((fs::metadata(folder).unwrap().uid() == 0).then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}/profile-{width}", folder.display()));
    let page = run(chromium.arg("--dump-dom").arg(format!("file://{}", probe.display())));
    let encoded = page.split_once("<body>").unwrap().1.split_once("</body>").unwrap().0;
    let decoded = encoded.trim().split('%').skip(1).flat_map(|part| {
        [u8::from_str_radix(&part[..2], 16).unwrap()].into_iter().chain(part[2..].bytes())
    });
    serde_json::from_slice(&decoded.collect::<Vec<_>>()).unwrap()
}

#[test]
fn the_report_fits_wide_and_narrow_windows_and_keeps_names_as_text() {
    let folder = tempfile::tempdir().unwrap();
    unpack_deb(folder.path());
    let server = Launch::new(Flavor::Redis7)
        .config("maxmemory 12mb\nmaxmemory-policy allkeys-lru\napprox.advisor yes")
        .start();
    let mut client = server.client();
    browse(&mut client, 0..6000);
    // Makes room, so that the server does not evict the session below.
    let pages = client.keys("page:*");
    client.run_all(pages[..200].iter().map(|name| ["DEL", name]));
    client.run(["APPROX.BUDGET", "SET", MARKUP, "1gb", "MATCH", MARKUP]);
    client.run(["SET", &format!("{MARKUP}:1:django.contrib.sessions.cache1"), "v"]);
    client.fill(&"averylongword.".repeat(12), 0..100, 100);
    let mut report = Command::new(folder.path().join("usr/bin/approx-evict"));
    report.arg("report").arg(format!("unix://{}", server.path("socket").display()));
    run(report.args(["--html", "report.html"]).current_dir(&folder));

    for width in [1280, 360] {
        let page = measured(folder.path(), width);
        let figures = ["title", "overflow", "foreign", "clipped", "points", "isChartWide", "first"]
            .map(|name| &page[name]);
        assert_eq!(
            json!(figures),
            json!(["approx-evict report", 0, 0, 0, [9, 9], true, "Switch on"]),
            "at {width}"
        );
        let names = page["names"].as_array().unwrap();
        assert!(names.contains(&json!("page:*:*")) && names.contains(&json!(MARKUP)), "{names:?}");
        assert!(page["config"].as_str().unwrap().contains(MARKUP));
    }
}
