//! What carries over from one server to the next.

use crate::*;

/// Reads page 5 through a new server, and returns it and the number of reads that flash answered.
fn read_after_restart(rig: &Rig) -> (Vec<u8>, Value) {
    let server = rig.serve(CACHED);
    let data = server.client().read(offset(5), PAGE).unwrap();
    server.stop();
    (data, rig.report()["flash"]["read_hits"].clone())
}

fn warmed() -> Rig {
    let rig = rig();
    overwrite(&rig, "disk.img", offset(5), &page(5));
    assert!(read_after_restart(&rig) == (page(5), 0.into()));
    rig
}

#[test]
fn the_read_cache_is_warm_after_a_clean_restart() {
    assert!(read_after_restart(&warmed()) == (page(5), 1.into()));
}

#[test]
fn the_read_cache_is_dropped_if_the_image_changed_even_with_its_time_put_back() {
    let rig = warmed();
    let modified = rig.image().metadata().unwrap().modified().unwrap();
    overwrite(&rig, "disk.img", offset(5), &page(6));
    File::open(rig.image()).unwrap().set_modified(modified).unwrap();
    assert!(read_after_restart(&rig) == (page(6), 0.into()));
}

#[test]
fn the_read_cache_is_dropped_after_a_kill() {
    let rig = warmed();
    rig.serve(CACHED).kill();
    assert!(read_after_restart(&rig) == (page(5), 0.into()));
}

#[test]
fn a_decayed_page_of_the_read_cache_comes_from_the_drive() {
    let rig = warmed();
    let flash = fs::read(rig.path("flash")).unwrap();
    let slot = flash.chunks(PAGE).position(|slot| slot == page(5)).unwrap();
    overwrite(&rig, "flash", offset(slot as u64), b"rot");
    assert!(read_after_restart(&rig).0 == page(5));
    assert_eq!(rig.report()["flash"]["errors"], 1);
}

#[test]
fn a_log_is_recovered_under_another_size_and_policy() {
    let rig = crashed(40);
    let other =
        ["--policy", "hoard", "--nvcache", "flash", "--nvcache-size", "128K", "--speed", "200"];
    assert!(rig.serve(&other).stop().contains("keeps its size"));
    assert_eq!(pages_in_image(&rig, 40).len(), 40);
    rig.serve(&other).stop();
    assert_eq!(rig.path("flash").metadata().unwrap().len(), 128 << 10);
}

#[test]
fn a_log_that_has_grown_keeps_its_size_and_the_read_cache_what_lay_beyond_it() {
    let growing =
        [CACHED, &["--set", "nvcache.rebalance=true", "--set", "nvcache.log_share=0.1"]].concat();
    let rig = rig();
    let cached: Vec<u8> = (0..200).flat_map(page).collect();
    overwrite(&rig, "disk.img", 4 * MIB, &cached);
    let read_all = |server: &Server| {
        let mut client = server.client();
        let pages =
            (0..200).flat_map(|number| client.read(4 * MIB + offset(number), PAGE).unwrap());
        assert!(pages.eq(cached.iter().copied()));
    };
    let server = rig.serve(&growing);
    read_all(&server);
    rig.spin_down();
    rig.wait_for_state("standby");
    write_pages(&server, 20);
    rig.wait_until("a larger log", |status| status.flash.as_ref().unwrap().log_bytes > MIB / 8);
    server.stop();
    let grown = rig.report()["flash"]["log_bytes"].clone();

    let server = rig.serve(&growing);
    read_all(&server);
    server.stop();
    let flash = &rig.report()["flash"];
    assert!(flash["read_hits"].as_u64() > Some(100) && flash["errors"] == 0, "{flash}");
    assert_eq!(pages_in_image(&rig, 20).len(), 20);
    assert_eq!(flash["log_bytes"], grown);
}
