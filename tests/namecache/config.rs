//! GNUnet's configuration files.

use std::fs;
use std::path::PathBuf;

use rainbarrel::namecache::{Config, ConfigError};
use tempfile::TempDir;

/// Writes the files, and loads the first.
fn load(files: &[(&str, &[u8])]) -> Result<Config, ConfigError> {
    let folder = tempfile::Builder::new()
        .prefix("odd [name]*")
        .tempdir()
        .unwrap();
    for (name, bytes) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    Config::load(Some(&folder.path().join(files[0].0)))
}

fn expand(paths: &str, value: &str) -> Result<PathBuf, ConfigError> {
    Config::parse(&format!("[PATHS]\n{paths}\n[s]\nfile = {value}"))?
        .file_name("s", "file")
        .map(Option::unwrap)
}

#[track_caller]
fn assert_names<T: std::fmt::Debug>(result: Result<T, ConfigError>, causes: &[&str]) {
    let message = result.unwrap_err().to_string();
    assert!(
        causes.iter().all(|cause| message.contains(cause)),
        "{message}"
    );
}

#[test]
fn names_ignore_case_later_values_win_and_only_whole_lines_are_comments() {
    let config =
        Config::parse("# one\n % two\n[A]\nx = 1\n\tY=\" q \"\nz = a=b # c\nempty =\n[a]\nX = 2")
            .unwrap();
    let values = ["x", "y", "Z", "empty", "absent"].map(|option| config.get("a", option));
    assert_eq!(
        values,
        [Some("2"), Some(" q "), Some("a=b # c"), Some(""), None]
    );
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let text = "[namecache]\nUNIXPATH = /run/größe\n";
    let utf16 = |unit: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{text}")
            .encode_utf16()
            .flat_map(unit)
            .collect()
    };
    let variants: [Vec<u8>; 6] = [
        format!("\u{feff}{text}").into(),
        text.replace('\n', " \r\n").into(),
        text.replace('\n', "\r").into(),
        [b"# Latin-1: \xe9\n", text.trim_end().as_bytes()].concat(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ];
    for bytes in variants {
        assert_eq!(
            load(&[("a.conf", &bytes)]).unwrap().socket_path(),
            Ok("/run/größe".into())
        );
    }
    let latin = load(&[("a.conf", b"[namecache]\nUNIXPATH = /run/\xe9")]).unwrap();
    assert_names(latin.socket_path(), &["UNIXPATH", "UTF-8"]);
}

#[test]
fn errors_name_the_file_the_line_and_the_cause() {
    assert_names(
        load(&[("a.conf", b"[s]\n\nno equals sign")]),
        &["a.conf", "line 3", "no equals sign"],
    );
    assert_names(load(&[("a.conf", b"x = 1")]), &["line 1", "[section]"]);
    assert_names(
        load(&[("a.conf", b"@INCLUDE@ b")]),
        &["@INLINE@", "@INCLUDE@"],
    );
    assert_names(
        load(&[("a.conf", b"\n@INLINE@ gone.conf")]),
        &["a.conf", "line 2", "gone.conf"],
    );
    assert_names(
        load(&[
            ("a.conf", b"@INLINE@ b.conf"),
            ("b.conf", b"@INLINE@ a.conf"),
        ]),
        &["includes itself"],
    );
    assert_names(load(&[("a.conf", &vec![b'#'; (1 << 20) + 1])]), &["1 MiB"]);
    assert_names(
        load(&[
            ("a.conf", "@INLINE@ b.conf\n".repeat(1001).as_bytes()),
            ("b.conf", b""),
        ]),
        &["1000 files"],
    );
    assert_names(
        Config::load(Some(TempDir::new().unwrap().path())),
        &["directory"],
    );
    assert_names(Config::parse("@INLINE@ a.conf"), &["only a file"]);
}

#[test]
fn includes_are_relative_to_the_file_that_names_them() {
    let config = load(&[
        ("a.conf", b"[s]\nw = a\n@inline@ sub/b.conf\nafter = a\n@INLINE-SECRET@ t secret\n@INLINE-SECRET@ u gone"),
        ("sub/b.conf", b"@INLINE-MATCHING@ d/*.conf\n[other]\nx = b"),
        ("sub/d/2.conf", b"[s]\nw = 2"),
        ("sub/d/1.conf", b"[s]\nw = 1\ny = 1"),
        ("sub/d/3.conf.bak", b"[s]\nw = 3"),
        ("secret", b"[T]\nkey = k\n[s]\nw = leaked"),
    ])
    .unwrap();
    let options = [
        ("s", "w"),
        ("s", "y"),
        ("s", "after"),
        ("other", "x"),
        ("t", "key"),
    ];
    assert_eq!(
        options.map(|(section, option)| config.get(section, option).unwrap()),
        ["2", "1", "a", "b", "k"]
    );
}

#[test]
fn variables_come_from_paths_then_the_environment_then_their_default() {
    let home = std::env::home_dir().unwrap();
    let path = std::env::var("PATH").unwrap();
    for (paths, value, expected) in [
        ("A = /a\nB = $A/b", "$B/c ${A}x $A y", "/a/b/c /ax /a y"),
        ("PATH = /ours", "$PATH", "/ours"),
        ("", "${PATH:-unused}", &path),
        ("A = /a", "${RB_UNSET:-${RB_UNSET_TOO:-$A/z}}/f", "/a/z/f"),
        (
            "A = /a",
            "/$RB_UNSET/${RB_UNSET}/$A.x/$",
            "/$RB_UNSET/${RB_UNSET}/$A.x/$",
        ),
        ("A = ~/a", "$A/b", home.join("a/b").to_str().unwrap()),
    ] {
        assert_eq!(expand(paths, value).unwrap().to_str(), Some(expected));
    }
}

#[test]
fn variables_that_loop_or_explode_are_refused() {
    assert_names(expand("A = $B\nB = $A", "$A"), &["[s] file", "itself"]);
    assert_names(expand("", "${A"), &["never closed"]);
    let doubling: String = (0..40)
        .map(|n| format!("V{n} = ${{V{0}}}${{V{0}}}\n", n + 1))
        .collect();
    assert_names(
        expand(&format!("{doubling}V40 ="), "$V0"),
        &["expands to over"],
    );
}

#[test]
#[cfg(target_os = "linux")]
fn a_long_socket_path_is_shortened_to_where_gnunet_looks() {
    let socket = |path: &str| {
        Config::parse(&format!("[namecache]\nUNIXPATH = {path}"))
            .unwrap()
            .socket_path()
            .unwrap()
    };
    let longest = format!("/tmp/nc/long/run/{}", "x".repeat(90));
    assert_eq!(socket(&longest), PathBuf::from(&longest));
    // GNUnet 0.19.3's service bound this name for that path.
    assert_eq!(
        socket(&format!("{longest}x")),
        PathBuf::from("/tmp/nc/long/run9BNCHAGR6N966WJH")
    );
}
