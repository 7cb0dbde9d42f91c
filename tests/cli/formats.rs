//! Logs in known formats.

use crate::support::{counts, gzip, read, utf16, words, zstd};

const COMBINED: &str = r#"192.0.2.1 - - [05/Mar/2026:10:00:00 +0100] "GET /x?q=1 HTTP/1.1" 200 700 "-" "Mozilla/5.0 (\"quoted\")"
2001:db8::1 - ann lee [05/Mar/2026:09:00:10 +0000] "GET /x?q=1 HTTP/2.0" 304 - "-" "-"
192.0.2.2 - - [05/Mar/2026:10:00:20 +0100] "GET /x?q=2 HTTP/1.0" 200 300
192.0.2.3 - - [05/Mar/2026:10:00:30 +0100] "\x16\x03\x01" 400 157 "-" "-"
192.0.2.3 - - [05/Mar/2026:10:00:40 +0100] "PUT /x?q=1 HTTP/1.1" 200 2 "-" "-"
192.0.2.3 - - [05/Mar/2026:10:00:50 +0100] "GET /gone HTTP/1.1" 404 9 "-" "-"
192.0.2.1 - - [05/Mar/2026:10:02:00 +0100] "GET /x?q=1 HTTP/1.1" 200 700 "-" "-" "extra"
"#;

const BIND: &str = "\
05-Mar-2026 10:00:00.100 queries: info: client @0x55aa 192.0.2.1#5301 (Web.Test): query: Web.Test IN A +E(0)K (192.0.2.53)
05-Mar-2026 10:00:10.200 client @0x55ab 2001:db8::7#5302/key k1 (web.test): view inner: query: web.test IN A + (::1)
05-Mar-2026 10:00:20.300 client 192.0.2.2#5303: query: web.test IN MX -
05-Mar-2026 10:00:30.400 client @0x55ac 192.0.2.9#5304 (web.test): query (cache) 'web.test/A/IN' denied
05-Mar-2026 10:02:00.500 client @0x55aa 192.0.2.1#5305 (web.test): query: web.test IN A +T (192.0.2.53)
";

const UNBOUND: &str = "\
[1772704800] unbound[9:0] info: start of service (unbound 1.22.0).
[1772704800] unbound[9:0] info: 192.0.2.1 Web.Test. A IN
[1772704800] unbound[9:0] info: resolving web.test. A IN
[1772704800] unbound[9:0] info: 192.0.2.1 Web.Test. A IN NOERROR 0.021000 0 53
[1772704810] unbound[9:1] query: 2001:db8::7 web.test. A IN
[1772704810] unbound[9:1] reply: 2001:db8::7 web.test. A IN NOERROR 0.000000 1 53
[1772704820] unbound[9:0] info: 192.0.2.2 web.test. MX IN
[1772704920] unbound[9:0] info: 192.0.2.1 web.test. A IN
";

const DNSMASQ: &str = "\
Dec 31 23:59:00 gate dnsmasq[7]: query[A] Web.Test from 192.0.2.1
Dec 31 23:59:00 gate dnsmasq[7]: forwarded Web.Test to 192.0.2.53
Dec 31 23:59:10 gate dnsmasq[7]: 12 2001:db8::7/5302 query[A] web.test from 2001:db8::7
Dec 31 23:59:10 gate dnsmasq[7]: 12 2001:db8::7/5302 cached web.test is 198.51.100.1
Dec 31 23:59:20 gate dnsmasq[7]: query[type=65] web.test from 192.0.2.2
Jan  1 00:01:00 gate dnsmasq[7]: query[A] web.test from 192.0.2.1
";

const ZEEK: &str = "\
#separator \\x09
#fields\tts\tid.orig_h\tquery\tqtype_name\tTTLs\trejected
#types\ttime\taddr\tstring\tstring\tvector[interval]\tbool
1772704800.25\t192.0.2.1\tWeb.Test\tA\t3600.000000,30.000000\tF
1772704810.25\t2001:db8::7\tweb.test\tA\t20.000000\tF
1772704820.25\t192.0.2.2\tweb.test\tMX\t-\tF
1772704830.25\t192.0.2.2\t-\t-\t-\tF
1772704920.25\t192.0.2.1\tweb.test\tA\t30.000000\tF
#close\t2026-03-05-10-03-00
";

const ZEEK_JSON: &str = r#"{"ts":1772704800.25,"id.orig_h":"192.0.2.1","query":"Web.Test","qtype_name":"A","TTLs":[3600.0,"30"]}
{"ts":1772704810.25,"id.orig_h":"2001:db8::7","query":"web.test","qtype_name":"A","TTLs":[20.0]}
{"ts":"2026-03-05T10:00:20.250000Z","id.orig_h":"192.0.2.2","query":"web.test","qtype":15}
{"ts":1772704920.25,"id.orig_h":"192.0.2.1","query":"web.test","qtype_name":"A","TTLs":[30.0]}
"#;

const REDIS: &str = r#"OK
1772704800.000001 [0 192.0.2.1:5301] "get" "a \"b\""
1772704810.000001 [0 [2001:db8::7]:5302] "GET" "a \"b\""
1772704820.000001 [1 lua] "GET" "a \"b\""
1772704830.000001 [0 unix:/run/redis.sock] "PING"
1772704920.000001 [0 192.0.2.1:5301] "GET" "a \"b\""
"#;

const TWITTER: &str =
    "0,u:1,2,5,40,3,get,0\n10,u:1,2,5,40,4,gets,0\n20,u:1,3,5,40,3,get,0\n120,u:1,2,5,40,3,get,0\n";

const JSONL: &str = r#"{"at":"2026-03-05T10:00:00Z","http":{"to.uri":["/é"]}}
{"http":{"to.uri":["/\u00e9"]},"at":1772704810}
{"at":1772704820.5,"http":{"to.uri":[7]}}
{"at":1772704830,"msg":"reloaded"}
{"at":1772704920000,"http":{"to.uri":["/é"]}}
"#;
const JSONL_OPTIONS: &str = "jsonl --column http.to.uri.0 --time at";

/// Each has a key at 0, 10 and 120 seconds, another at 20, and this many lines that are no requests.
const LOGS: [(&str, &str, u64); 9] = [
    ("combined", COMBINED, 3),
    ("bind", BIND, 1),
    ("unbound", UNBOUND, 4),
    ("dnsmasq", DNSMASQ, 2),
    ("zeek-dns", ZEEK, 1),
    ("zeek-dns", ZEEK_JSON, 0),
    ("redis-monitor", REDIS, 2),
    ("twitter", TWITTER, 0),
    (JSONL_OPTIONS, JSONL, 1),
];
/// What they give with a TTL of a minute.
const OUTCOMES: [u64; 5] = [1, 2, 1, 0, 0];

fn oracle_general() -> Vec<u8> {
    let record = |(time, key): (u32, u64)| {
        [
            &time.to_le_bytes()[..],
            &key.to_le_bytes(),
            &4096u32.to_le_bytes(),
            &(-1i64).to_le_bytes(),
        ]
        .concat()
    };
    [(0, 0), (10, 0), (20, 1 << 40), (120, 0)]
        .map(record)
        .concat()
}

#[test]
fn each_format_knows_its_keys_and_times_however_it_was_saved() {
    for (format, log, left_out) in LOGS {
        let savings = [
            log.into(),
            format!("\u{feff}\r\n{}", log.replace('\n', "\r\n\r\n")).into_bytes(),
            log.trim_end().replace('\n', "\r").into(),
            zstd(utf16(log, u16::to_le_bytes)),
        ];
        for bytes in savings {
            let run = read(&words(&format!("--format {format} --ttl 1m")), bytes);
            assert_eq!(run.outcomes(), OUTCOMES, "{format}");
            assert_eq!(run.numbers("lines_left_out"), [left_out], "{format}");
            assert!(!run.stderr.contains("--format"), "{}", run.stderr);
        }
    }
}

#[test]
fn a_log_without_its_flag_gets_a_note_that_names_it() {
    for (format, log, _) in LOGS {
        read(&[], log).assert_notes(&[&format!("--format {}.", words(format)[0])]);
    }
    read(&words("--column 4"), REDIS).assert_fails(&["--format redis-monitor"]);
    read(&[], oracle_general()).assert_fails(&["--format oracle-general"]);
    assert!(!read(&[], "1,a,2,3,4,5,6\n").stderr.contains("--format"));
}

#[test]
fn the_wrong_format_is_refused() {
    for format in [
        "combined",
        "unbound",
        "dnsmasq",
        "zeek-dns",
        "redis-monitor",
        "twitter",
    ] {
        read(&["--format", format], BIND).assert_fails(&["line 1", "--format bind"]);
    }
    read(&words("--format oracle-general"), BIND).assert_fails(&["this is text"]);
    read(&words("--format jsonl --column http.uri"), JSONL).assert_fails(&["\"http.uri\""]);
}

#[test]
fn what_is_left_out_is_told_with_its_reason() {
    let run = read(
        &words("--format combined"),
        format!("{COMBINED}logrotate ran\n"),
    );
    run.assert_notes(&[
        "4 lines left out",
        "bad request: 1, first at line 4",
        "not GET: 1, first at line 5",
        "not 2xx or 304: 1, first at line 6",
        "not in the format: 1, first at line 8",
    ]);
}

#[test]
fn a_log_that_stops_within_a_line_is_refused() {
    for (format, log) in [
        ("combined", COMBINED),
        ("redis-monitor", REDIS),
        ("twitter", TWITTER),
        (JSONL_OPTIONS, JSONL),
    ] {
        let cut = format!("{log}{}", &log.lines().last().unwrap()[..12]);
        read(&words(&format!("--format {format}")), cut).assert_fails(&["cut off"]);
    }
}

#[test]
fn oracle_general_is_read_by_the_record() {
    let (options, trace) = (words("--format oracle-general --ttl 1m"), oracle_general());
    for bytes in [trace.clone(), gzip(&trace), zstd(&trace)] {
        assert_eq!(read(&options, bytes).outcomes(), OUTCOMES);
    }
    read(&options, &trace[..90]).assert_fails(&["cut off", "18 of 24"]);
    assert_eq!(
        counts(&words("--format oracle-general --where key=0"), trace),
        (3, 2)
    );
}

#[test]
fn a_response_without_a_body_has_the_size_of_its_entry() {
    let rows = read(&words("--format combined --ttl 1m"), COMBINED).rows();
    assert_eq!(rows[0]["byte_hit_ratio"], 0.291667, "700 of 2,400 bytes");
}

#[test]
fn a_format_s_columns_can_be_chosen() {
    assert_eq!(
        counts(&words("--format combined --column path"), COMBINED),
        (4, 3)
    );
    assert_eq!(counts(&words("--format bind --column name"), BIND), (4, 3));
    assert_eq!(
        counts(&words("--format bind --where type=MX"), BIND),
        (1, 0)
    );
}

#[test]
fn virtual_hosts_keep_their_paths_apart() {
    let first = COMBINED.lines().next().unwrap();
    let log = format!("a.test:443 {first}\nb.test:443 {first}\na.test:443 {first}\n");
    assert_eq!(counts(&words("--format combined"), log), (3, 1));
}

#[test]
fn zeek_s_answers_live_for_their_shortest_ttl() {
    for log in [ZEEK, ZEEK_JSON] {
        assert_eq!(read(&words("--format zeek-dns"), log).outcomes(), OUTCOMES);
    }
}

#[test]
fn unbound_s_replies_count_if_it_logs_no_queries() {
    let replies: Vec<&str> = UNBOUND
        .lines()
        .filter(|line| line.contains("NOERROR"))
        .collect();
    assert_eq!(
        counts(&words("--format unbound"), replies.join("\n")),
        (2, 1)
    );
}

#[test]
fn syslog_s_prefixes_give_the_time() {
    for prefix in [
        "2026-03-05T10:0?:00.123456+01:00 gate",
        "<30>1 2026-03-05T10:0?:00Z gate",
        "<30>Mar  5 10:0?:00",
        "Thu Mar  5 10:0?:00 2026 daemon.info",
    ] {
        let line = |minute| {
            format!(
                "{} dnsmasq[7]: query[A] a from ::1\n",
                prefix.replace('?', minute)
            )
        };
        let run = read(
            &words("--format dnsmasq --ttl 90s"),
            ["0", "1", "2"].map(line).concat(),
        );
        assert_eq!(run.outcomes(), [1, 1, 1, 0, 0], "{prefix}");
    }
    let timeless = "dnsmasq: query[A] a from ::1\n";
    assert_eq!(counts(&words("--format dnsmasq"), timeless), (1, 0));
    read(&words("--format dnsmasq --ttl 1m"), timeless).assert_fails(&["needs the time"]);
}
