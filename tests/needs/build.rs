//! Looks for the data and tools that some tests need, and looks again whenever one of them comes or goes.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::SystemTime;
use std::{env, io};

/// Directories under `COLESTORE_TEST_DATA`. A test names one as `data/NAME`.
const DATA: [&str; 8] =
    ["consensus-tests", "eip7610", "genesis", "json-rpc", "mainnet-blocks", "mainnet-writes", "state-dumps", "ycsb"];

/// Programs on the `PATH`.
const PROGRAMS: [&str; 8] =
    ["chromium", "curl", "openssl", "prometheus", "promtool", "setfacl", "strace", "systemd-analyze"];

/// Programs that `.ci/install` takes from conda-forge, into `target/conda`.
const CONDA_PROGRAMS: [&str; 2] = ["docker-compose", "weed"];

/// Programs that `.ci/install` takes from npm, each with its directory in `target`.
const NPM_PROGRAMS: [(&str, &str); 3] = [("cast", "ethereum-clients"), ("playwright-core", "node"), ("tsc", "node")];

/// Modules of `COLESTORE_PYTHON`. A test names one as `python/NAME`.
const PYTHON_MODULES: [&str; 2] = ["blake3", "grpc_tools"];

const INSTALL: &str = "run .ci/install";

struct Need {
    name: String,
    /// The need is met if any of these exists.
    paths: Vec<PathBuf>,
    remedy: &'static str,
}

fn main() -> io::Result<()> {
    for variable in ["CI", "COLESTORE_PYTHON", "COLESTORE_TEST_DATA", "PATH"] {
        println!("cargo::rerun-if-env-changed={variable}");
    }
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let may_ignore = env::var("CI").as_deref() != Ok("true");
    let mut table = Vec::new();
    let mut missing_paths = Vec::new();
    for Need { name, paths, remedy } in needs() {
        let found = paths.iter().find(|path| path.exists());
        let reason = (may_ignore && found.is_none()).then(|| format!("{name} is missing: {remedy}"));
        match found {
            Some(path) => println!("cargo::rerun-if-changed={}", path.display()),
            None => missing_paths.extend(paths),
        }
        table.push((name, reason));
    }
    table.push(("io_uring".to_owned(), io_uring_error().filter(|_| may_ignore)));
    // CI may well run as another user, so this need is never forced.
    table.push(("root".to_owned(), (!is_root()).then(|| "only root can give files to other users".to_owned())));
    rerun_when_one_appears(&missing_paths, &out.join("missing"))?;
    fs::write(out.join("needs.rs"), format!("&{table:?}"))
}

fn needs() -> Vec<Need> {
    let package = PathBuf::from(env::var_os("CARGO_MANIFEST_DIR").expect("cargo sets CARGO_MANIFEST_DIR"));
    let repository = package.join("../..");
    let data = repository.join(env::var_os("COLESTORE_TEST_DATA").unwrap_or_else(|| "../shared/data".into()));
    let python = env::var("COLESTORE_PYTHON").unwrap_or_else(|_| "python3".into());
    let module_directories = module_directories(&python);

    let mut needs = Vec::new();
    for name in DATA {
        needs.push(Need {
            name: format!("data/{name}"),
            paths: vec![data.join(name)],
            remedy: "set COLESTORE_TEST_DATA",
        });
    }
    for name in PROGRAMS {
        needs.push(Need { name: name.into(), paths: on_path(name), remedy: INSTALL });
    }
    for (name, dir) in NPM_PROGRAMS {
        let path = repository.join("target").join(dir).join("node_modules/.bin").join(name);
        needs.push(Need { name: name.into(), paths: vec![path], remedy: INSTALL });
    }
    for name in CONDA_PROGRAMS {
        let path = repository.join("target/conda/bin").join(name);
        needs.push(Need { name: name.into(), paths: vec![path], remedy: "install micromamba, and run .ci/install" });
    }
    for name in PYTHON_MODULES {
        // Without Python itself, it is Python's arrival that matters.
        let paths = match &module_directories {
            Some(directories) => directories.iter().map(|directory| directory.join(name)).collect(),
            None => on_path(&python).into_iter().filter(|path| !path.exists()).collect(),
        };
        needs.push(Need { name: format!("python/{name}"), paths, remedy: "run .ci/install and set COLESTORE_PYTHON" });
    }
    needs
}

fn is_root() -> bool {
    Command::new("id").arg("-u").output().is_ok_and(|output| output.stdout == b"0\n")
}

fn on_path(program: &str) -> Vec<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or_default()).map(|directory| directory.join(program)).collect()
}

/// Where this Python looks for modules, or `None` if it does not run.
fn module_directories(python: &str) -> Option<Vec<PathBuf>> {
    let script = "import site, sys; print(*sys.path[1:], site.getusersitepackages(), sep='\\n')";
    let output = Command::new(python).args(["-c", script]).output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).lines().map(PathBuf::from).collect())
}

/// Cargo takes a watched path that is missing for changed, and would rebuild the tests every time. So this watches a
/// directory of symbolic links to those paths instead: Cargo passes over a dangling link, and notices it once it resolves.
fn rerun_when_one_appears(paths: &[PathBuf], links: &Path) -> io::Result<()> {
    if links.exists() {
        fs::remove_dir_all(links)?;
    }
    fs::create_dir(links)?;
    #[cfg(unix)]
    for (number, path) in paths.iter().enumerate() {
        std::os::unix::fs::symlink(path, links.join(number.to_string()))?;
    }
    File::open(links)?.set_modified(SystemTime::UNIX_EPOCH)?;
    println!("cargo::rerun-if-changed={}", links.display());
    Ok(())
}

#[cfg(target_os = "linux")]
fn io_uring_error() -> Option<String> {
    io_uring::IoUring::new(2).err().map(|error| format!("io_uring is not available: {error}"))
}

#[cfg(not(target_os = "linux"))]
fn io_uring_error() -> Option<String> {
    Some("io_uring needs Linux".to_owned())
}
