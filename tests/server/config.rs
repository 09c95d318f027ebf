//! The configuration file.

use colestore::server::Config;

use crate::harness::Home;

const SHIPPED: &str = include_str!("../../deploy/colestore.toml");

fn load(contents: impl AsRef<[u8]>) -> colestore::Result<Config> {
    let home = Home::without_store("");
    home.write("colestore.toml", contents);
    Config::read(home.path("colestore.toml"))
}

#[test]
fn the_shipped_file_holds_the_defaults() {
    assert_eq!(load(SHIPPED).unwrap(), Config::default());
}

#[test]
fn the_shipped_file_and_the_manual_have_every_setting() {
    let manual = include_str!("../../docs/server.md");
    for table in ["store", "consensus", "listen", "cores", "access", "follow", "backup", "metrics", "limits"] {
        // The error for an unknown setting lists the known ones.
        let error = format!("{table}.unknown = 1").parse::<Config>().unwrap_err().to_string();
        let names: Vec<_> = error.split('`').skip(3).step_by(2).collect();
        assert!(!names.is_empty(), "{error}");
        for name in names {
            assert!(SHIPPED.contains(&format!("{name} = ")), "{name} is not in the file");
            assert!(manual.contains(&format!("`{table}.{name}`")), "{table}.{name} is not in the manual");
        }
    }
    let uncommented = SHIPPED.lines().map(|line| line.strip_prefix("# ").filter(|l| l.contains(" = ")).unwrap_or(line));
    assert_ne!(load(uncommented.collect::<Vec<_>>().join("\n")).unwrap(), Config::default());
}

#[test]
fn encodings_and_spellings_give_the_same_settings() {
    let clean = "[store]\ncache_bytes = 1048576\nkeep_blocks = 16\n\
         [cores]\nserving = [0, 1, 2]\n[limits]\nstall_time = '90s'\n";
    let expected = load(clean).unwrap();
    assert_ne!(expected, Config::default());
    let windows = format!("\u{feff}\r\n{}", clean.replace('\n', "\r\n\r\n"));
    let respelt =
        "limits.stall_time = '1.5m'\ncores.serving = '0-2'\nstore = { keep_blocks = '0X10', cache_bytes = '1 MiB' }";
    for saved in [
        windows.clone().into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        respelt.into(),
    ] {
        assert_eq!(load(saved).unwrap(), expected);
    }
}

#[test]
fn a_targets_directory_starts_from_the_file_and_its_url_stays() {
    let home = Home::without_store("backup.target = 'backups'\nfollow.bootstrap = 's3://bucket/chain'");
    let Config(settings) = Config::read(home.path("colestore.toml")).unwrap();
    assert_eq!(settings.backup.target, Some(home.path("backups")));
    assert_eq!(settings.follow.bootstrap, Some("s3://bucket/chain".into()));
}

#[test]
fn a_mistake_is_named_with_its_line() {
    let nested = format!("a = {}", "[".repeat(100_000));
    for (contents, cause) in [
        ("\n[limits]\nconections = 5", "line 3: unknown field `conections`"),
        ("[limit]", "line 1: unknown field `limit`"),
        ("[limits]\nstall_time = 60", "line 2: \"60\" is not a time"),
        ("[limits]\nstall_time = '0s'", "not a time"),
        ("[limits]\nstreams = -1", "line 2"),
        ("[limits]\nstreams = 0", "limits.streams is 0"),
        ("[limits]\nmessage_bytes = '200MiB'", "limits.read_buffer_bytes"),
        ("[store]\nkeep_blocks = 0", "not a retention"),
        ("[backup]\nkeep = 0", "not a number of snapshots"),
        ("[store]\ncache_bytes = 'lots'", "not a size"),
        ("[consensus]\npreset = 'small'", "line 2: the preset is classic or compact"),
        ("[consensus]\ngroup_bytes = '4GiB'", "too large for a consensus parameter"),
        ("[limits]\nproof_keys = 1025", "limits.proof_keys is 1025, but must be from 1 to 1024"),
        ("[listen]\ngrpc = 7600", "not an address"),
        ("[cores]\nmerge = '3-1'", "not a list of CPUs"),
        ("[access]\nread_token = 'hunter2'", "unknown field `read_token`"),
        ("[store]\ndir = \u{201c}data\u{201d}", "curly quotes"),
        ("[store]\ndir = \"data\u{201d}", "curly quotes"),
        ("[store]\ndir = \"C:\\Users\\hunter2\"", "put it in single quotes"),
        ("[limits]\nstreams = 1,000", "thousands separator"),
        ("[limits]\nstreams = 1 000", "thousands separator"),
        ("[store]\ncache_bytes = '1,000MiB'", "thousands separator"),
        ("[cores]\nmerge = 0,1", "in a list"),
        ("[store]\ncache_bytes = 256MiB", "needs quotes"),
        ("[limits]\nstreams\u{a0}= 5", "non-breaking"),
        ("[store]\ndir =\u{a0}'data'", "non-breaking"),
        ("[limits]\nstreams: 5", "without a colon"),
        ("\"\\u001b[2J\" = 1", "unknown field"),
        (&nested, "line 1"),
        (&"#\n".repeat(1 << 20), "limit"),
    ] {
        let error = load(contents).unwrap_err().to_string();
        assert!(error.contains("colestore.toml") && error.contains(cause), "expected {cause:?} in {error:?}");
        assert!(!error.contains("hunter2") && !error.contains('\u{1b}'), "{error:?}");
    }
    assert!(load(b"[store]\ndir = 'caf\xe9'").unwrap_err().to_string().contains("line 2"));
}

#[test]
fn paths_start_from_the_files_directory() {
    let home = Home::without_store("store.dir = 'data'");
    let expected: Config = format!("store.dir = {:?}", home.path("data")).parse().unwrap();
    assert_eq!(Config::read(home.path("colestore.toml")).unwrap(), expected);
}

#[test]
fn an_empty_path_is_the_files_directory() {
    let home = Home::without_store("store.dir = ''\nlisten = { grpc = '127.0.0.1:0', http = '127.0.0.1:0' }");
    home.run("serve --config colestore.toml").fails(2, ". holds other files");
}
