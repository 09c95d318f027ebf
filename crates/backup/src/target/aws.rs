//! Finds the keys, region and endpoint of S3 in the usual AWS variables and files.
//!
//! Left to itself, `object_store` asks the machine's metadata service when it finds no keys. Here it is always given a
//! provider of keys, so it never does. No message quotes a value or a line, since either may be a secret.

use std::collections::HashMap;
use std::fmt;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use colestore_text::{Quoted, read_to_string};
use object_store::CredentialProvider;
use object_store::aws::AwsCredential;

use crate::error::{Error, Result};

const MAX_FILE_LEN: u64 = 1 << 20;

const KEY_NAMES: [&str; 3] = ["aws_access_key_id", "aws_secret_access_key", "aws_session_token"];

/// The variables from which a target takes its settings.
#[derive(Clone, Default)]
pub struct Environment(HashMap<String, String>);

/// It shows no values.
impl fmt::Debug for Environment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Environment")
    }
}

impl<K: Into<String>, V: Into<String>> FromIterator<(K, V)> for Environment {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(variables: I) -> Self {
        Self(variables.into_iter().map(|(name, value)| (name.into(), value.into())).collect())
    }
}

impl Environment {
    /// The variables of this process.
    pub fn of_process() -> Self {
        let variables = std::env::vars_os();
        variables.filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok())).collect()
    }

    /// An empty variable counts as not set.
    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(|value| value.trim()).filter(|value| !value.is_empty())
    }

    fn profile_name(&self) -> &str {
        self.get("AWS_PROFILE").unwrap_or("default")
    }

    /// The profile's settings. The credentials file goes before the config file.
    fn profile(&self) -> Result<HashMap<String, String>> {
        let name = self.profile_name();
        let mut settings = self.read_section("AWS_CONFIG_FILE", "config", &[name, &format!("profile {name}")])?;
        let credentials = self.read_section("AWS_SHARED_CREDENTIALS_FILE", "credentials", &[name])?;
        // Keys belong together, so none is taken from one file if the other has any.
        if credentials.contains_key(KEY_NAMES[0]) {
            settings.retain(|name, _| !KEY_NAMES.contains(&name.as_str()));
        }
        settings.extend(credentials);
        Ok(settings)
    }

    fn read_section(&self, variable: &str, file_name: &str, titles: &[&str]) -> Result<HashMap<String, String>> {
        let usual = self.get("HOME").map(|home| PathBuf::from(home).join(".aws").join(file_name));
        let Some(path) = self.get(variable).map(PathBuf::from).or(usual) else { return Ok(HashMap::new()) };
        match read_to_string(&path, MAX_FILE_LEN) {
            Ok(text) => Ok(section(&text, titles)),
            // A service's sandbox may hide the home directory.
            Err(error)
                if self.get(variable).is_none()
                    && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied) =>
            {
                Ok(HashMap::new())
            }
            Err(error) => Err(Error::invalid(format_args!("cannot read {}: {}", path.display(), error.kind()))),
        }
    }

    /// The first of the variables that is set, or else the profile's setting.
    fn setting(&self, variables: &[&str], name: &str) -> Result<Option<String>> {
        match variables.iter().find_map(|variable| self.get(variable)) {
            Some(value) => Ok(Some(value.to_owned())),
            None => Ok(self.profile()?.remove(name)),
        }
    }

    pub(super) fn region(&self) -> Result<String> {
        let region = self.setting(&["AWS_REGION", "AWS_DEFAULT_REGION"], "region")?.unwrap_or("us-east-1".to_owned());
        match region.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)) {
            true => Ok(region),
            false => Err(Error::invalid("the AWS region is malformed; write it like eu-west-1")),
        }
    }

    pub(super) fn endpoint(&self) -> Result<Option<String>> {
        self.setting(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"], "endpoint_url")
    }

    pub(super) fn keys(&self) -> Result<AwsCredential> {
        let mut keys = KEY_NAMES.map(|name| self.get(&name.to_ascii_uppercase()).map(str::to_owned));
        if keys[0].is_none() && keys[1].is_none() {
            let mut profile = self.profile()?;
            keys = KEY_NAMES.map(|name| profile.remove(name));
        }
        // They go into a header, which allows nothing else.
        if !keys.iter().flatten().all(|key| key.bytes().all(|byte| byte.is_ascii_graphic())) {
            return Err(Error::invalid("an AWS key holds a space or a character that is not ASCII"));
        }
        match keys {
            [Some(key_id), Some(secret_key), token] => Ok(AwsCredential { key_id, secret_key, token }),
            _ => Err(Error::invalid(format_args!(
                "S3 needs an access key and its secret: set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put \
                 them in the profile {} of ~/.aws/credentials. Roles and a machine's own identity are not used",
                Quoted(self.profile_name())
            ))),
        }
    }
}

/// The files are read for each request, so that keys can be replaced while a server runs.
#[async_trait]
impl CredentialProvider for Environment {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        self.keys().map(Arc::new).map_err(|error| object_store::Error::Generic { store: "S3", source: error.into() })
    }
}

/// The settings under any of these titles. Those that are nested under another setting are passed over.
fn section(text: &str, titles: &[&str]) -> HashMap<String, String> {
    let mut settings = HashMap::new();
    let mut is_wanted = false;
    let mut parent_indent = None;
    for line in text.lines().filter(|line| !line.trim_start().starts_with(['#', ';'])) {
        let indent = line.len() - line.trim_start().len();
        if let Some((title, _)) = line.trim().strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            is_wanted = titles.contains(&title.split_whitespace().collect::<Vec<_>>().join(" ").as_str());
            parent_indent = None;
        } else if let Some((name, value)) = line.split_once('=')
            && is_wanted
            && parent_indent.is_none_or(|parent| indent <= parent)
        {
            parent_indent = value.trim().is_empty().then_some(indent);
            if parent_indent.is_none() {
                settings.insert(name.trim().to_ascii_lowercase(), value.trim().to_owned());
            }
        }
    }
    settings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_go_before_the_credentials_file_and_that_before_the_config_file() {
        let home = tempfile::tempdir().unwrap();
        let write = |name: &str, text: &str| std::fs::write(home.path().join(".aws").join(name), text).unwrap();
        std::fs::create_dir(home.path().join(".aws")).unwrap();
        write("credentials", "\u{feff}[default]\r\n# old\r\nAWS_Access_Key_Id = A\r\naws_secret_access_key=a=\r\n");
        write(
            "config",
            "[default]\naws_session_token = stale\n[profile  b] ; backups\ns3 =\n  region = nested\nregion = eu-west-1\n\
             aws_access_key_id = B\naws_secret_access_key = b\naws_session_token = t\n",
        );
        let found = |variables: &[(&str, &str)]| {
            let home = [("HOME", home.path().to_str().unwrap())];
            let environment: Environment = variables.iter().copied().chain(home).collect();
            let keys = environment.keys().unwrap();
            format!("{} {} {:?} {}", keys.key_id, keys.secret_key, keys.token, environment.region().unwrap())
        };
        assert_eq!(found(&[("AWS_ACCESS_KEY_ID", "")]), "A a= None us-east-1");
        assert_eq!(found(&[("AWS_PROFILE", "b")]), "B b Some(\"t\") eu-west-1");
        let set =
            [("AWS_PROFILE", "b"), ("AWS_ACCESS_KEY_ID", "C"), ("AWS_SECRET_ACCESS_KEY", "c"), ("AWS_REGION", "r")];
        assert_eq!(found(&set), "C c None r");
    }

    #[test]
    fn missing_or_malformed_keys_are_an_error_that_quotes_none() {
        let cases: [&[(&str, &str)]; 3] = [
            &[],
            &[("AWS_SECRET_ACCESS_KEY", "hunter2")],
            &[("AWS_ACCESS_KEY_ID", "hunter2\nx"), ("AWS_SECRET_ACCESS_KEY", "hunter2")],
        ];
        for variables in cases {
            let environment: Environment = variables.iter().copied().collect();
            let message = format!("{} {environment:?}", environment.keys().unwrap_err());
            assert!(message.contains("AWS") && !message.contains("hunter2"), "{message}");
        }
    }
}
