//! The web page, in a real browser.

use drowse_report::Document;
use drowse_testkit::wait_for;
use drowse_view::page;
use serde_json::json;

use crate::browser::Browser;
use crate::simulation::{Simulation, polling};
use crate::{assert_has, hostile, in_repository};

const PIXELS: &str = "document.querySelector('canvas').toDataURL()";

fn changed_range(browser: &mut Browser, old: &str) -> String {
    wait_for("the view to change", || Some(browser.text("output")).filter(|range| range != old))
}

/// What the timeline says about the point `along` (0 to 1) its first lane, which starts after its labels.
fn tip_at(browser: &mut Browser, along: f64) -> String {
    let [x, y] = ["box.x + GUTTER + along * (box.width - GUTTER - MARGIN)", "box.y + LANE.powerTop"].map(|place| {
        browser.eval(&format!("{{ const [along, box] = [{along}, document.querySelector('canvas').getBoundingClientRect()]; return {place}; }}"))
    });
    browser.call("Input.dispatchMouseEvent", json!({ "type": "mouseMoved", "x": x, "y": y }));
    browser.text(".tip")
}

#[test]
fn a_weeks_timeline_zooms_moves_and_explains_a_wake_up() {
    let week = polling("backup", 120, 5040, &[]);
    let mut browser = Browser::showing(&page(&[week], &[]));
    let (whole, pixels) = (browser.text("output"), browser.eval(PIXELS));
    assert_eq!(whole, "0:00:00 to 7d 0:00:00");

    browser.mouse("canvas", 0.8, json!({ "type": "mouseWheel", "deltaX": 0, "deltaY": -900 }));
    let zoomed = changed_range(&mut browser, &whole);
    assert!(zoomed.starts_with("5d ") && zoomed.contains(" to 5d "), "{zoomed}");
    assert!(browser.eval(PIXELS) != pixels);
    browser.drag("canvas", 0.3, 0.6);
    let moved = changed_range(&mut browser, &zoomed);
    browser.drag(".controls button:last-child", 0.5, 0.5);
    assert_eq!(changed_range(&mut browser, &moved), whole);
    assert!(browser.eval(PIXELS) == pixels);

    browser.eval("document.querySelector('details:has([data-at])').open = true");
    browser.drag("tr[data-at]:last-child", 0.5, 0.5);
    assert_eq!(changed_range(&mut browser, &whole), "6d 23:58:40 to 7d 0:00:00");
    assert_has(
        &tip_at(&mut browser, 0.25),
        &["6d 23:59:00.0 woken by backup", "read of /data/backup"],
    );
    browser.assert_quiet();
}

#[test]
fn every_chart_is_drawn_in_light_and_dark_and_fits_a_phone() {
    let reports = [
        polling("poll", 60, 9, &["spindown=never"]),
        polling("poll", 60, 9, &[]),
        Simulation::new(&[]).report(),
    ];
    let Ok(Document::Sweep(sweep)) =
        Document::read(&in_repository("tests/report/sweep-format-1.json"))
    else {
        panic!("the sample is a sweep");
    };
    let mut browser = Browser::showing(&page(&reports, &[sweep]));
    assert_has(&browser.text("main"), &["break-even 15.9 s", "% less", "every 60 s"]);
    let marks = "[...document.querySelectorAll('.plot')].map((plot) => plot.querySelectorAll('circle, rect').length > 0)";
    assert_eq!(browser.eval(marks), json!(vec![true; 5]));

    let [light, dark] = ["light", "dark"].map(|scheme| {
        browser.call(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        );
        browser.eval(PIXELS)
    });
    assert!(light != dark);
    let phone = json!({ "width": 390, "height": 800, "deviceScaleFactor": 2, "mobile": false });
    browser.call("Emulation.setDeviceMetricsOverride", phone);
    wait_for("the page to fit", || {
        (browser.eval("document.documentElement.scrollWidth <= 390") == true).then_some(())
    });
    browser.assert_quiet();
}

#[test]
fn markup_in_a_name_stays_text() {
    let mut browser =
        Browser::showing(&page(&[hostile::report(), hostile::report()], &[hostile::sweep()]));
    for selector in ["title", "h1", "td.text:has(.swatch)", ".warning"] {
        assert_has(&browser.text(selector), &[hostile::SHOWN]);
    }
    assert_has(&tip_at(&mut browser, 0.5), &[hostile::SHOWN]);
    assert_eq!(browser.eval("[document.images.length, document.scripts.length]"), json!([0, 1]));
    browser.assert_quiet();
}
