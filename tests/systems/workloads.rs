//! What the presets save on other stacks and in a full system, what cannot be done there, and
//! what `drowse watch` costs.

use drowse_report::Report;
use drowse_testkit::assert_fails;

use crate::{command, report, source, succeed};

/// What `bursty` saves of `mpeg`'s energy on a stack, in percent.
fn bursty_saving(stack: &str) -> f64 {
    let out = tempfile::tempdir().unwrap();
    succeed(&mut command(
        out.path(),
        &format!("mpeg --size full --policy baseline,bursty --stack {stack}"),
    ));
    let [baseline, bursty] = ["baseline", "bursty"].map(|preset| report(out.path(), preset));
    let [before, after] = [&baseline, &bursty].map(|report| report.energy_j.total);
    let saving = 100.0 * (1.0 - after / before);
    println!("on {stack}, bursty saves {saving:.1}% of mpeg's energy: {after:.0} J of {before:.0}");
    // Both films fit in the cache, so no data, metadata or checksum may be read after the first burst.
    assert_eq!(bursty.spin_ups, 0, "{stack}");
    saving
}

#[test]
#[ignore = "make test-systems"]
fn hints_save_as_much_on_other_stacks_as_on_plain_ext4() {
    let [plain, layered, btrfs] = ["ext4", "ext4-on-luks-on-lvm", "btrfs"].map(bursty_saving);
    assert!(plain > 50.0);
    assert!((layered - plain).abs() <= 3.0, "LUKS over LVM");
    assert!((btrfs - plain).abs() <= 3.0, "btrfs");
}

#[test]
#[ignore = "make test-systems"]
fn a_hint_that_cannot_be_mapped_is_refused_with_the_reason() {
    for (stack, reason) in [
        ("ext4-on-thin", "thin pool"),
        ("ext4-on-raid5", "RAID 5"),
        ("btrfs --mount-options compress-force=zstd", "compressed"),
    ] {
        let out = tempfile::tempdir().unwrap();
        let mut run = command(out.path(), &format!("--stack {stack} --policy bursty -- sh -ec"));
        run.arg("seq 100000 >text; sync; drowse-agent hint --rate 1M text");
        assert_fails(&mut run, 1, &[reason]);
    }
}

#[test]
#[ignore = "make test-systems"]
fn an_unknown_package_or_release_is_named() {
    let out = tempfile::tempdir().unwrap();
    // To APT, the second could be a pattern that matches a real package.
    let mut run = command(out.path(), "--package cron,no-such-package,rsyslo.");
    assert_fails(&mut run, 1, &["no package named no-such-package or rsyslo."]);
    assert_fails(&mut command(out.path(), "--debian nosuch"), 1, &["no Debian release named"]);
}

#[test]
#[ignore = "make test-systems"]
fn auto_has_a_quarter_of_the_spin_ups_or_time_awake_of_a_home_servers_usual_timeout() {
    let out = tempfile::tempdir().unwrap();
    let day = "homeserver --size full --disk ironwolf-12tb";
    for policy in ["--spindown 600s", "--policy auto"] {
        println!("{}", succeed(&mut command(out.path(), &format!("{day} {policy}"))));
    }
    let (baseline, auto) = (report(out.path(), "baseline"), report(out.path(), "auto"));
    let awake = |report: &Report| 1.0 - report.standby_share();
    // A drive that is awake for most of the day has few spin-ups to save.
    if awake(&baseline) > 0.5 {
        assert!(awake(&auto) <= awake(&baseline) / 4.0);
    } else {
        assert!(auto.spin_ups * 4 <= baseline.spin_ups);
    }
}

#[test]
#[ignore = "make test-systems"]
fn watch_adds_under_three_percent_to_a_kernel_build() {
    let out = tempfile::tempdir().unwrap();
    let mut run = command(out.path(), "--no-agent --timeout 1h --program");
    succeed(run.arg(env!("CARGO_BIN_EXE_drowse")).arg(source("tests/systems/watched-build")));
    let metrics = report(out.path(), "baseline").workload.unwrap().metrics;
    println!("a build with and without drowse watch: {metrics:?}");
    assert!(metrics["watched_s"] < 1.03 * metrics["unwatched_s"]);
    assert_eq!(metrics["lost_events"], 0.0);
}
