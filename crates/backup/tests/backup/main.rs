//! Backups in a directory, behind a plain web server, and in SeaweedFS, a real S3 server. All listen on loopback.

mod continuous;
mod damage;
mod fixture;
mod forks;
mod kills;
mod limits;
mod prune;
mod random;
mod restore;
mod s3;
#[path = "../../../../tests/common/seeds.rs"]
mod seeds;
mod support;
mod web;
mod writers;
