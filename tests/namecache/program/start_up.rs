//! Flags, configuration, sockets and signals.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::process::Stdio;

use rainbarrel::namecache::wire::STORED;

use super::*;

#[track_caller]
fn assert_cannot_start(command: &mut Command, cause: &str) {
    let mut process = Process::spawn(command.stderr(Stdio::piped()));
    assert_eq!(process.wait().code(), Some(255));
    let mut message = String::new();
    process
        .0
        .stderr
        .take()
        .unwrap()
        .read_to_string(&mut message)
        .unwrap();
    assert!(message.contains(cause), "{message}");
}

#[test]
fn each_of_gnunets_signals_ends_it_cleanly() {
    let site = Site::new();
    for signal in [
        Signal::SIGTERM,
        Signal::SIGINT,
        Signal::SIGHUP,
        Signal::SIGQUIT,
    ] {
        let mut service = site.start("--socket run/socket --database db");
        assert_eq!(site.client("run/socket").store(&block(1, FAR)), STORED);
        assert!(service.stop(signal).success());
        assert!(
            site.path("run").exists()
                && !site.path("run/socket").exists()
                && !site.path("db-wal").exists()
        );
    }
}

#[test]
fn the_socket_is_private_unless_asked_otherwise() {
    for (arguments, mode) in [
        ("--socket socket", 0o700),
        ("--socket socket --socket-mode 770", 0o770),
    ] {
        let site = Site::new();
        let _service = Process::spawn(&mut site.after("umask 0", arguments));
        assert_eq!(site.client("socket").lookup(&query(1)), None);
        assert_eq!(
            site.path("socket").metadata().unwrap().permissions().mode() & 0o777,
            mode
        );
    }
}

#[test]
fn it_replaces_a_dead_socket_but_not_a_live_one_or_a_file() {
    let site = Site::new();
    let mut dead = site.start("--socket socket");
    site.client("socket");
    dead.stop(Signal::SIGKILL);
    let _service = site.start("--socket socket");
    assert_eq!(site.client("socket").store(&block(1, FAR)), STORED);
    assert_cannot_start(
        &mut site.command(SERVICE, "--socket socket"),
        "already listening",
    );
    assert!(site.client("socket").lookup(&query(1)).is_some());

    site.write("notes", "precious");
    assert_cannot_start(&mut site.command(SERVICE, "--socket notes"), "not a socket");
    assert_cannot_start(
        &mut site.command(SERVICE, "--socket other --database notes"),
        "damaged",
    );
    assert_eq!(fs::read(site.path("notes")).unwrap(), b"precious");
    assert!(!site.path("other").exists());
}

#[test]
fn with_no_paths_given_it_uses_gnunets_usual_places() {
    let site = Site::new();
    fs::create_dir_all(site.path(".local/share/gnunet/namecache")).unwrap();
    site.write(".local/share/gnunet/namecache/sqlite.db", STOCK_DATABASE);
    let mut service = site.start("--check-wait 600");
    let [block, _] = genuine_blocks();
    assert_eq!(
        site.client("gnunet-system-runtime/gnunet-service-namecache.sock")
            .lookup(&block.query()),
        Some(block)
    );
    assert!(service.stop(Signal::SIGTERM).success());
    assert!(!site.path("gnunet-system-runtime").exists());
}

#[test]
fn the_given_file_overrides_the_installed_ones_and_the_log_is_dated() {
    let site = Site::new();
    site.write(
        "config.d/a.conf",
        "[PATHS]\nRUN = wrong\n[namecache]\nUNIXPATH = $RUN/socket",
    );
    site.write(
        "config.d/b.conf",
        "[PATHS]\nRUN = $TMPDIR/run\n[namecache-sqlite]\nFILENAME = wrong",
    );
    site.write(
        "mine.conf",
        "[namecache]\nDISABLE = YES\nDATABASE = flat\n[namecache-sqlite]\nFILENAME = ~/my.db",
    );
    let _service = site.start("-c mine.conf -L DEBUG -l logs/%Y.log");
    assert_eq!(site.client("run/socket").store(&block(1, FAR)), STORED);
    assert!(site.path("my.db").exists() && !site.path("wrong").exists());

    let log = fs::read_dir(site.path("logs"))
        .unwrap()
        .next()
        .unwrap()
        .unwrap()
        .path();
    assert!(
        log.file_stem()
            .unwrap()
            .to_str()
            .unwrap()
            .parse::<u16>()
            .is_ok(),
        "{log:?}"
    );
    assert!(
        fs::read_to_string(log)
            .unwrap()
            .contains("flat is not supported")
    );
}

#[test]
fn a_bad_configuration_is_named_and_ends_it_with_255() {
    let site = Site::new();
    assert_cannot_start(&mut site.command(SERVICE, "-c absent.conf"), "absent.conf");
    for (line, cause) in [
        ("nonsense", "line 2"),
        ("DATABASE = oracle", "oracle"),
        ("PORT = 70000", "PORT"),
        ("UNIXPATH =", "UNIXPATH"),
        ("ACCEPT_FROM = everyone", "everyone"),
        (
            "USERNAME = no-such-rainbarrel-user",
            "no-such-rainbarrel-user",
        ),
    ] {
        site.write("bad.conf", format!("[namecache]\n{line}"));
        assert_cannot_start(&mut site.command(SERVICE, "-c bad.conf"), cause);
        assert_cannot_start(&mut site.command(SERVICE, "-c bad.conf -d"), cause);
    }
}

#[test]
fn it_uses_only_the_sockets_it_inherits_and_leaves_them_there() {
    for setup in [
        "exec 3<&0 </dev/null; export LISTEN_FDS=1",
        "exec 7<&0 </dev/null; export LISTEN_FDS=1 LISTEN_FDNAMES=7",
        "exec 3<&0 </dev/null; export LISTEN_FDS=1 LISTEN_FDNAMES=namecache.socket LISTEN_PID=$$",
    ] {
        let site = Site::new();
        let listener = OwnedFd::from(UnixListener::bind(site.path("inherited")).unwrap());
        let mut early = site.client("inherited");
        let mut service = Process::spawn(site.after(setup, "--socket own").stdin(listener));
        assert_eq!(early.store(&block(1, FAR)), STORED);
        assert!(!site.path("own").exists());
        assert!(service.stop(Signal::SIGTERM).success());
        assert!(site.path("inherited").exists());
    }
    let site = Site::new();
    assert_cannot_start(
        &mut site.after("exec 3</dev/null; export LISTEN_FDS=1", "--socket own"),
        "not a listening",
    );
    assert_cannot_start(
        &mut site.after("exec 3<&-; export LISTEN_FDS=1", "--socket own"),
        "not open",
    );
}

#[test]
fn an_inherited_tcp_socket_obeys_the_access_rules() {
    for (rule, admitted) in [("", true), ("REJECT_FROM = 127.0.0.0/8;", false)] {
        let site = Site::new();
        site.write(
            "tcp.conf",
            format!("[namecache]\nDATABASE = memory\n{rule}"),
        );
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        client.set_read_timeout(Some(PATIENCE)).unwrap();
        client.write_all(&lookup_message(5, &query(1))).unwrap();
        let mut command = site.after("exec 3<&0 </dev/null; export LISTEN_FDS=1", "-c tcp.conf");
        let _service = Process::spawn(command.stdin(OwnedFd::from(listener)));
        assert_eq!(
            read_message(&mut client),
            admitted.then(|| message(432, 5, &[0; 8]))
        );
    }
}

#[test]
fn a_signal_on_the_control_pipe_stops_it() {
    let site = Site::new();
    let mut command = site.after(
        "exec 9<&0 </dev/null; export GNUNET_OS_CONTROL_PIPE=9",
        "--socket socket",
    );
    let mut service = Process::spawn(command.stdin(Stdio::piped()));
    assert_eq!(site.client("socket").lookup(&query(1)), None);
    service
        .0
        .stdin
        .as_mut()
        .unwrap()
        .write_all(&[Signal::SIGTERM as u8])
        .unwrap();
    assert!(service.wait().success());
}

#[test]
#[cfg(target_os = "linux")]
fn daemonizing_returns_once_the_service_is_ready() {
    use nix::sys::socket::{getsockopt, sockopt};

    let site = Site::new();
    assert!(site.start("--socket socket -d").wait().success());
    let mut client = Raw::try_connect(&site.path("socket")).expect("it listens already");
    let daemon = getsockopt(&client.0, sockopt::PeerCredentials)
        .unwrap()
        .pid();
    let result = client.store(&block(1, FAR));
    kill(Pid::from_raw(daemon), Signal::SIGTERM).unwrap();
    assert_eq!((result, client.reply()), (STORED, None));
}

#[test]
fn it_answers_gnunets_version_flag() {
    let output = Site::new().command(SERVICE, "-v").output().unwrap();
    assert_eq!(
        output.stdout,
        format!("rainbarrel-namecache {}\n", env!("CARGO_PKG_VERSION")).as_bytes()
    );
}

#[test]
fn a_damaged_database_is_named_and_left_alone() {
    let site = Site::new();
    write_stock_database(&site.path("sound"), 20);
    let sound = fs::read(site.path("sound")).unwrap();
    let mut flipped = sound.clone();
    flip_expiry_bit(&mut flipped, &scattered_block(3), 6);
    for bytes in [&flipped, &sound[..sound.len() - 100]] {
        site.write("db", bytes);
        assert_cannot_start(
            &mut site.command(SERVICE, "--socket socket --database db --check-wait 600"),
            "database \"db\": it is damaged",
        );
        assert!(fs::read(site.path("db")).unwrap() == bytes);
    }
}
