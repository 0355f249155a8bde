//! A guest that breaks the rules gets an error status or loses that queue, and harms nothing else.

use std::fs;

use drowse_testkit::{Descriptor, Driver, MEMORY_BYTES, pattern, wait_for};

use crate::*;

const SECTORS: u64 = MIB / 512;

/// Runs `abuse`, then checks that the other queue works and that the image is as it was.
fn survives(args: &[&str], abuse: impl FnOnce(&mut Driver, &dyn Fn() -> String)) {
    let (rig, data) = (rig(MIB), pattern(1, MIB as usize));
    fs::write(rig.image(), &data).unwrap();
    let server = rig.serve(&[&HOST, args].concat());
    let mut driver = Driver::connect(&rig.socket(), 16);
    abuse(&mut driver, &|| server.log());
    let read = [driver.header(READ, 0), driver.writable(4096)];
    assert_eq!(driver.request(1, &read), OK);
    assert!(server.stop().lines().count() < 30);
    assert!(fs::read(rig.image()).unwrap() == data);
}

fn all_get(status: u8, args: &[&str], chains: impl FnOnce(&mut Driver) -> Vec<Vec<Descriptor>>) {
    survives(args, |driver, _| {
        for chain in chains(driver) {
            assert_eq!(driver.request(0, &chain), status, "{chain:?}");
        }
    });
}

/// The queue stops, says why, and works again after a reset.
fn stops_the_queue(why: &str, abuse: impl FnOnce(&mut Driver)) {
    survives(&[], |driver, log| {
        abuse(driver);
        wait_for(why, || log().contains(why).then_some(()));
        assert_eq!(driver.try_used(0), None);
        driver.reset(16);
        let flush = driver.header(FLUSH, 0);
        assert_eq!(driver.request(0, &[flush]), OK);
    });
}

#[test]
fn sectors_past_the_end_or_that_overflow() {
    all_get(IO_ERROR, &[], |driver| {
        let past = |sector| {
            [
                vec![driver.header(READ, sector), driver.writable(1024)],
                vec![driver.header(WRITE, sector), driver.readable(&[0; 1024])],
                vec![driver.header(DISCARD, 0), driver.range(sector, 2, 0)],
                vec![driver.header(WRITE_ZEROES, 0), driver.range(sector, u32::MAX, 0)],
            ]
        };
        [SECTORS - 1, SECTORS, 1 << 55, (1 << 55) - 1, u64::MAX]
            .into_iter()
            .flat_map(past)
            .collect()
    });
}

#[test]
fn data_that_is_empty_or_not_in_whole_blocks() {
    all_get(IO_ERROR, &["--block-size", "4096"], |driver| {
        vec![
            vec![driver.header(READ, 0)],
            vec![driver.header(WRITE, 0), driver.readable(&[])],
            vec![driver.header(WRITE, 0), driver.readable(&[0; 512])],
            vec![driver.header(WRITE, 1), driver.readable(&[0; 4096])],
            vec![driver.header(DISCARD, 0), driver.range(0, 0, 0)],
            vec![driver.header(DISCARD, 0), driver.range(0, 9, 0)],
        ]
    });
}

#[test]
fn data_that_goes_the_wrong_way() {
    all_get(IO_ERROR, &[], |driver| {
        let header = Descriptor { flags: Descriptor::WRITE, ..driver.header(WRITE, 0) };
        vec![
            vec![driver.header(READ, 0), driver.readable(&[0; 512])],
            vec![driver.header(WRITE, 0), driver.writable(512)],
            vec![driver.header(GET_ID, 0), driver.readable(&[0; 20])],
            vec![header, driver.writable(512)],
        ]
    });
}

#[test]
fn buffers_outside_the_guests_memory_and_short_headers() {
    all_get(IO_ERROR, &[], |driver| {
        let mut chains = vec![vec![], vec![driver.readable(&[0; 15])]];
        for address in [MEMORY_BYTES - 8, MEMORY_BYTES, u64::MAX - 8] {
            let outside = |flags| Descriptor { address, len: 512, flags, next: 0 };
            chains.push(vec![outside(0)]);
            chains.push(vec![driver.header(WRITE, 0), outside(0)]);
            chains.push(vec![driver.header(READ, 0), outside(Descriptor::WRITE)]);
            chains.push(vec![driver.header(GET_ID, 0), outside(Descriptor::WRITE)]);
        }
        chains
    });
}

#[test]
fn changes_to_a_read_only_disk() {
    all_get(IO_ERROR, &["--read-only"], |driver| {
        vec![
            vec![driver.header(WRITE, 0), driver.readable(&[0; 512])],
            vec![driver.header(DISCARD, 0), driver.range(0, 8, 0)],
            vec![driver.header(WRITE_ZEROES, 0), driver.range(0, 8, 0)],
        ]
    });
}

#[test]
fn unknown_types_and_flags() {
    all_get(UNSUPPORTED, &[], |driver| {
        let mut chains =
            [2, 14, 1 << 31 | WRITE, u32::MAX].map(|kind| vec![driver.header(kind, 0)]).to_vec();
        chains.push(vec![driver.header(DISCARD, 0), driver.range(0, 8, 1)]);
        chains.push(vec![driver.header(WRITE_ZEROES, 0), driver.range(0, 8, 2)]);
        chains.push(vec![driver.header(DISCARD, 0), driver.range(0, 8, 0), driver.range(8, 8, 0)]);
        chains
    });
}

/// Linux sends such requests itself, so they are served.
#[test]
fn buffers_that_overlap_each_other_and_the_header_harm_only_themselves() {
    all_get(OK, &[], |driver| {
        let (header, data) = (driver.header(READ, 0), driver.writable(1024));
        vec![vec![header, data, data, Descriptor { address: header.address, ..data }]]
    });
}

#[test]
fn a_flood_of_bad_requests_does_not_flood_the_log() {
    survives(&[], |driver, _| {
        driver.reset(1024);
        let chain = [driver.header(99, 0), driver.writable(1)];
        let indirect = driver.indirect(&chain);
        for _ in 0..10 {
            (0..1024).for_each(|head| driver.submit(0, head, &[indirect]));
            (0..1024).for_each(|head| assert_eq!(driver.used(0), (head, 1)));
        }
    });
}

#[test]
fn a_chain_that_loops() {
    let looped = Descriptor { address: 1 << 20, len: 16, flags: Descriptor::NEXT, next: 0 };
    stops_the_queue("loops", |driver| driver.submit(0, 0, &[looped]));
    stops_the_queue("loops", |driver| {
        let indirect = driver.indirect(&[looped]);
        driver.submit(0, 0, &[Descriptor { len: 16 << 20, ..indirect }]);
    });
}

#[test]
fn an_index_past_the_table() {
    stops_the_queue("past the end", |driver| driver.offer(0, 16, 1));
    stops_the_queue("past the end", |driver| {
        let header = Descriptor { flags: Descriptor::NEXT, next: 16, ..driver.header(READ, 0) };
        driver.submit(0, 0, &[header]);
    });
}

#[test]
fn more_requests_than_the_ring_holds() {
    stops_the_queue("more requests than it can hold", |driver| driver.offer(0, 0, 17));
}

#[test]
fn a_bad_indirect_table() {
    let table = |address, len| [Descriptor { address, len, flags: Descriptor::INDIRECT, next: 0 }];
    stops_the_queue("indirect table", |driver| driver.submit(0, 0, &table(1 << 20, 0)));
    stops_the_queue("indirect table", |driver| driver.submit(0, 0, &table(1 << 20, 17)));
    stops_the_queue("outside", |driver| driver.submit(0, 0, &table(u64::MAX - 8, 32)));
    stops_the_queue("nested", |driver| {
        let outer = driver.indirect(&table(1 << 20, 16));
        driver.submit(0, 0, &[outer]);
    });
}

#[test]
fn a_request_with_nowhere_to_put_its_status() {
    for (address, len) in [(1 << 20, 0), (MEMORY_BYTES, 1), (u64::MAX, 2)] {
        stops_the_queue("no status byte", |driver| {
            let status = Descriptor { address, len, flags: Descriptor::WRITE, next: 0 };
            let chain = [driver.header(WRITE, 0), driver.readable(&[0; 512]), status];
            driver.submit(0, 0, &chain);
        });
    }
}

#[test]
fn a_readable_buffer_after_a_writable_one() {
    stops_the_queue("follows one", |driver| {
        let chain = [driver.header(WRITE, 0), driver.writable(1), driver.readable(&[0; 512])];
        driver.submit(0, 0, &chain);
    });
}

#[test]
fn lengths_that_overflow() {
    stops_the_queue("over 4 GiB", |driver| {
        let huge = Descriptor { len: u32::MAX, ..driver.writable(1) };
        let chain = [driver.header(READ, 0), huge, huge];
        driver.submit(0, 0, &chain);
    });
}

#[test]
fn a_request_offered_again_while_it_is_held() {
    let rig = rig(MIB);
    let server = rig.serve(&CRAWL);
    let mut driver = Driver::connect(&rig.socket(), 16);
    rig.spin_down();
    let read = [driver.header(READ, 0), driver.writable(513)];
    (0..2).for_each(|_| driver.submit(0, 0, &read));
    wait_for("the queue to stop", || server.log().contains("offered again").then_some(()));
    assert_eq!(driver.stop(0), 1);
}
