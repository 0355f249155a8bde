//! What cannot be read for sure is refused or warned of, with the place and the fix.

use crate::{EXPECTED, assert_reads, assert_refused, read, text_sample};

fn msr_with(from: &str, to: &str) -> String {
    text_sample("msr.csv").replacen(from, to, 1)
}

#[test]
fn a_broken_line_is_named_wherever_it_is() {
    for (from, to, line, problem) in [
        ("128166372000000017", "NaN", "line 1", "not a number"),
        ("128166372015000017", "#DIV/0!", "line 2", "not a number"),
        (",8192,", ",8,192,", "line 1", "7 cells"),
        ("Read", "Raed", "line 1", "\"Raed\""),
        (",191000002560", ",-5", "line 2", "negative"),
        (",191000002560", ",\"191,000,002,560\"", "line 2", "thousands"),
        (",512,303", "", "line 3", "size is missing"),
        (",512,", ",5.5,", "line 3", "not a whole number"),
        (",512,", ",\x1b[2J,", "line 3", r"\u{1b}[2J"),
    ] {
        assert_refused(msr_with(from, to), "", &["\"t\"", line, problem, "--skip-bad-lines"]);
    }
}

#[test]
fn broken_lines_can_be_skipped_with_a_warning() {
    let (requests, warnings) = read(msr_with(",512,", ",x,"), r#""skip_bad_lines":true"#);
    assert_eq!(requests, EXPECTED[..2]);
    assert!(warnings[0].contains("line 3"), "{warnings:?}");
}

#[test]
fn absurd_lines_and_sizes_are_refused_at_their_limits() {
    assert_refused(msr_with(",202", &"9".repeat(70_000)), "", &["line 2", "64 KiB"]);
    assert_refused("x".repeat(1 << 20), "", &["line 1", "64 KiB"]);
    assert_refused(msr_with(",512,", ",2000000000,"), "", &["line 3", "1 GiB"]);
    assert_refused(msr_with("12288", "9000000000000000000"), "", &["line 3", "1 PiB"]);
    assert_refused(msr_with("128166372600000017", "17"), "", &["line 3", "ten years"]);
}

#[test]
fn an_ambiguous_unit_or_column_names_the_flag_that_settles_it() {
    for (text, flag) in [
        ("10 0 8 16 1\n20 0 8 16 1", "--time-unit"),
        ("time,op,offset,size\n1.5,R,0,512", "--time-unit"),
        ("time_s,op,offset,size\n1,R,0,8", "--size-unit"),
        ("time_s,op,block,size\n1,R,0,512", "--offset-unit"),
        ("time_s,op,offset,size\n1,1,0,512", "is_read=2"),
        ("time_s,op,where,size\n1,R,0,512", "--columns offset="),
        ("time_s,ts,op,offset,size\n1,1,R,0,512", "--columns time="),
        ("time_s;op;offset;size\n1,250;R;0;512", "--decimal-comma"),
        ("1,R,0,512", "--columns"),
    ] {
        assert_refused(text, "", &["line", flag]);
    }
}

#[test]
fn whole_times_too_long_for_milliseconds_are_nanoseconds_with_a_warning() {
    let text: String = (0..1000).map(|row| format!("{} 0 8 8 1\n", row * 2_000_000)).collect();
    let (requests, warnings) = read(&text, "");
    assert_eq!(requests[1].0.0, 2_000_000);
    assert!(warnings[0].contains("--time-unit"));
    assert_eq!(read(&text, r#""time_unit":"ns""#), (requests, vec![]));
}

#[test]
fn numbers_that_a_spreadsheet_rounded_get_a_warning() {
    let (_, warnings) = read(msr_with("191000002560", "1.91E+11"), "");
    assert!(warnings[0].contains("line 2") && warnings[0].contains("spreadsheet"), "{warnings:?}");
    let cut: String =
        (100..120).map(|row| format!("128166372000{row}000,a,0,Read,0,512\n")).collect();
    assert!(read(cut, "").1[0].contains("spreadsheet"));
}

#[test]
fn several_devices_are_listed_and_one_can_be_chosen() {
    let text = text_sample("msr.csv") + "128166372000000000,web,2,Read,0,512,1\n";
    assert_refused(&text, "", &["--device web_1  (3 requests)", "--device web_2  (1 request)"]);
    assert_refused(&text, r#""device":"3""#, &["no device \"3\"", "web_1"]);
    assert_reads(&text, r#""device":"1""#);
    assert_reads(&text, r#""device":"WEB_1""#);
}

#[test]
fn a_row_further_out_of_order_than_the_window_is_refused() {
    let text = text_sample("msr.csv").lines().rev().collect::<Vec<_>>().join("\n");
    assert_refused(text, r#""reorder":0"#, &["line 2", "--reorder"]);
}

#[test]
fn files_that_hold_no_trace_say_what_they_are() {
    assert_refused("", "", &["empty"]);
    assert_refused("time_s,op,offset,size\n", "", &["no requests"]);
    assert_refused([0; 1000], "", &["no known binary format"]);
    assert_refused(b"\xfd7zXZ\0", "", &["xz -dc"]);
}

#[test]
fn a_compressed_trace_that_stops_early_is_an_error() {
    let bytes = zstd::encode_all("0,8,512,r,0.25\n".repeat(30_000).as_bytes(), 1).unwrap();
    assert_refused(&bytes[..bytes.len() - 4], "", &["cannot read"]);
}
