//! `rainbarrel get` and `rainbarrel put`.

use std::os::unix::net::UnixListener;

use super::*;

/// The exit status, standard output and standard error of `rainbarrel`.
fn run(site: &Site, arguments: &str) -> (i32, Vec<u8>, String) {
    let output = site
        .command(env!("CARGO_BIN_EXE_rainbarrel"), arguments)
        .output()
        .unwrap();
    (
        output.status.code().unwrap(),
        output.stdout,
        String::from_utf8(output.stderr).unwrap(),
    )
}

#[track_caller]
fn assert_fails(site: &Site, arguments: &str, status: i32, cause: &str) {
    let (actual, output, message) = run(site, arguments);
    assert!(
        actual == status && output.is_empty() && message.contains(cause),
        "{actual}: {message}"
    );
}

#[test]
fn what_put_stores_get_returns() {
    let site = Site::new();
    site.write("my.conf", "[namecache]\nUNIXPATH = ~/socket");
    let _service = site.start("--socket socket");
    site.client("socket");
    let [pkey, edkey] = genuine_blocks();
    site.write("pkey", pkey.as_bytes());
    site.write("edkey", edkey.as_bytes());
    let (get_pkey, get_edkey) = (
        format!("get {} --socket socket", pkey.query()),
        format!("get {} -c my.conf", edkey.query()),
    );

    assert_fails(&site, &get_pkey, 3, "no block");
    let queries = format!("{}\n{}\n", pkey.query(), edkey.query());
    assert_eq!(
        run(&site, "put pkey edkey --socket socket"),
        (0, queries.into(), String::new())
    );
    assert_eq!(
        run(&site, &get_pkey),
        (0, pkey.as_bytes().into(), String::new())
    );
    assert_eq!(run(&site, &format!("{get_edkey} -o copy")).0, 0);
    assert_eq!(fs::read(site.path("copy")).unwrap(), edkey.as_bytes());

    site.client("socket").store(&forged(&pkey));
    assert_fails(&site, &get_pkey, 1, "bad signature");
    assert_eq!(
        run(&site, &format!("{get_pkey} --no-verify")).1,
        forged(&pkey).as_bytes()
    );
}

#[test]
fn failures_name_their_cause() {
    let site = Site::new();
    let _service = site.start("--socket socket --verify-signatures -L none");
    let mut client = site.client("socket");
    let [real, _] = genuine_blocks();
    site.write("real", real.as_bytes());
    site.write("forged", forged(&real).as_bytes());
    site.write("cut", &real.as_bytes()[..120]);

    assert_fails(
        &site,
        "put real cut --socket socket",
        1,
        "\"cut\": the block has 120 bytes",
    );
    assert_eq!(client.lookup(&real.query()), None);
    assert_fails(&site, "put /dev/zero --socket socket", 1, "over the limit");
    assert_fails(&site, "put forged --socket socket", 1, "refused");
    assert_fails(
        &site,
        "put real --socket absent",
        1,
        "cannot connect to \"absent\"",
    );
    assert_fails(
        &site,
        "get www.example --socket socket",
        2,
        "128 hexadecimal digits",
    );
    let _mute = UnixListener::bind(site.path("mute")).unwrap();
    assert_fails(
        &site,
        "put real --socket mute --timeout 1",
        1,
        "did not answer",
    );
}
