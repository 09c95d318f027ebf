//! What a snapshot's installation does to the follower's directory, and to no other.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use super::gap::copy_of;
use super::*;

/// A directory and all that is below it.
fn tree(path: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(path).into_iter().flatten();
    entries.flat_map(|entry| tree(&entry.unwrap().path())).chain([path.to_owned()]).collect()
}

fn contents(dir: &Path) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
    tree(dir).into_iter().map(|path| (path.clone(), fs::read(path).ok())).collect()
}

#[tokio::test]
async fn a_store_that_takes_the_followers_name_is_never_touched() {
    for is_downloading in [false, true] {
        let leader = Home::new("store.keep_blocks = 3").serve();
        extend(&leader, 1..=3).await;
        let home = copy_of(&leader, "").await;
        add_bulk(&leader, 4).await;
        extend(&leader, 5..=15).await;
        home.write("block.jsonl", r#"{"height": 1, "writes": {"alice": "100"}}"#);
        home.run("import other block.jsonl").ok();

        let relay = Relay::to(&leader);
        relay.with(|rules| rules.stall_after = Some(if is_downloading { PART_OF_THE_BULK } else { 0 }));
        let follower = follow(home, &relay.url);
        eventually("it stalls", async || relay.with(|rules| rules.stalled) >= 1).await;
        let [store, moved, other] = ["store", "moved", "other"].map(|name| follower.home.path(name));
        fs::rename(&store, &moved).unwrap();
        fs::rename(&other, &store).unwrap();
        let before = contents(&store);

        relay.with(|rules| rules.stall_after = None);
        eventually("it stops", async || follower.metric("colestore_follower_stopped") == 1.0).await;
        assert!(follower.home.log().contains("moved or replaced"), "{}", follower.home.log());
        let home = kill(follower).await;
        assert!(contents(&store) == before, "the other store was changed");
        assert!(!moved.join("snapshot.incoming").exists());
        assert_eq!(home.run("get moved height --text").ok(), "3");
    }
}

/// Gives a follower's store these permissions, and this owner if there is one, and has a snapshot replace it.
async fn check_that_a_snapshot_keeps(owner: Option<u32>) {
    let leader = Home::without_store(&format!("{TINY_ERAS}store = {{ reorg_window = 2, keep_blocks = 20 }}")).serve();
    extend(&leader, 1..=3).await;
    let home = copy_of(&leader, "").await;
    extend(&leader, 4..=30).await;
    let mode_of = |path: &Path| if path.is_dir() { 0o770 } else { 0o660 };
    for path in tree(&home.path("store")) {
        fs::set_permissions(&path, Permissions::from_mode(mode_of(&path))).unwrap();
        chown(&path, owner, owner).unwrap();
    }

    let follower = follow(home, &leader.url);
    catches_up(&follower, &leader).await;
    assert_eq!(snapshots(&follower), 1.0);
    let home = follower.stop().await;
    assert!(home.path("store/retired").is_dir());
    let model = home.path("store").metadata().unwrap();
    for path in tree(&home.path("store")) {
        let found = path.metadata().unwrap();
        let found = (found.uid(), found.gid(), found.mode() & 0o777);
        assert_eq!(found, (model.uid(), model.gid(), mode_of(&path)), "{path:?}");
    }
}

#[tokio::test]
async fn an_installed_store_has_the_old_ones_permissions() {
    check_that_a_snapshot_keeps(None).await;
}

#[needs("root")]
#[tokio::test]
async fn a_store_that_root_installs_has_the_old_ones_owner() {
    check_that_a_snapshot_keeps(Some(65534)).await;
}
