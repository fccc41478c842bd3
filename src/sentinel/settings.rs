//! What an operator can set, by file or by command: for the sentinel, for each master, and the periods.

use std::collections::BTreeMap;

use super::address::parse_host;
use super::ids::{self, Millis};

/// Why an option was not set.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Rejection {
    Unknown,
    /// The value is wrong; holds a description of a right one.
    Expected(&'static str),
    NotExecutable,
}

/// Tells whether a path names a file that can be run.
pub type ScriptCheck = fn(&[u8]) -> bool;

/// The settings of the sentinel as a whole.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Settings {
    pub resolve_hostnames: bool,
    pub announce_hostnames: bool,
    pub announce_ip: Option<String>,
    /// Zero announces the listening port.
    pub announce_port: u16,
    /// For logging in to other sentinels.
    pub login: Login,
    pub deny_scripts_reconfig: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            resolve_hostnames: false,
            announce_hostnames: false,
            announce_ip: None,
            announce_port: 0,
            login: Login::default(),
            deny_scripts_reconfig: true,
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Login {
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
}

impl Settings {
    /// Sets one of the options that [`Self::values`] lists.
    pub fn set(&mut self, option: &[u8], value: &[u8]) -> Result<(), Rejection> {
        match option.to_ascii_lowercase().as_slice() {
            b"resolve-hostnames" => self.resolve_hostnames = yes_no(value)?,
            b"announce-hostnames" => self.announce_hostnames = yes_no(value)?,
            b"announce-ip" if value.is_empty() => self.announce_ip = None,
            b"announce-ip" => {
                self.announce_ip =
                    Some(parse_host(value).ok_or(Rejection::Expected("an IP address or a host name"))?);
            }
            b"announce-port" => {
                self.announce_port = ids::parse(value).ok_or(Rejection::Expected("a port number"))?;
            }
            b"sentinel-user" => self.login.user = unless_empty(value),
            b"sentinel-pass" => self.login.password = unless_empty(value),
            _ => return Err(Rejection::Unknown),
        }
        Ok(())
    }

    /// The options that clients may read and change.
    pub fn values(&self) -> [(&'static str, Vec<u8>); 6] {
        let yes_no = |on| if on { "yes".into() } else { "no".into() };
        [
            ("resolve-hostnames", yes_no(self.resolve_hostnames)),
            ("announce-hostnames", yes_no(self.announce_hostnames)),
            ("announce-ip", self.announce_ip.clone().unwrap_or_default().into()),
            ("announce-port", self.announce_port.to_string().into()),
            ("sentinel-user", self.login.user.clone().unwrap_or_default()),
            ("sentinel-pass", self.login.password.clone().unwrap_or_default()),
        ]
    }
}

/// The settings of one monitored master, which also apply to its replicas.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct MasterSettings {
    pub quorum: u32,
    pub down_after: Millis,
    pub failover_timeout: Millis,
    pub parallel_syncs: u32,
    /// How long a restarted master may go on loading before it counts as down. Zero is for ever.
    pub reboot_down_after: Millis,
    pub login: Login,
    pub notification_script: Option<Vec<u8>>,
    pub client_reconfig_script: Option<Vec<u8>>,
    /// The servers' names for commands, by the usual name in upper case.
    pub renamed_commands: BTreeMap<Vec<u8>, Vec<u8>>,
}

/// Valkey writes one option under another name.
pub fn usual_name(option: &[u8]) -> &[u8] {
    if option.eq_ignore_ascii_case(b"primary-reboot-down-after-period") {
        b"master-reboot-down-after-period"
    } else {
        option
    }
}

impl MasterSettings {
    pub fn new(quorum: u32, timing: &Timing) -> Self {
        Self {
            quorum,
            down_after: timing.default_down_after,
            failover_timeout: timing.default_failover_timeout,
            parallel_syncs: 1,
            reboot_down_after: 0,
            login: Login::default(),
            notification_script: None,
            client_reconfig_script: None,
            renamed_commands: BTreeMap::new(),
        }
    }

    /// Sets one of the options that [`Self::values`] lists.
    pub fn set(&mut self, option: &[u8], value: &[u8], is_executable: ScriptCheck) -> Result<(), Rejection> {
        let script = || match unless_empty(value) {
            Some(path) if !is_executable(&path) => Err(Rejection::NotExecutable),
            path => Ok(path),
        };
        match option.to_ascii_lowercase().as_slice() {
            b"down-after-milliseconds" => self.down_after = positive_period(value)?,
            b"failover-timeout" => self.failover_timeout = positive_period(value)?,
            b"parallel-syncs" => self.parallel_syncs = positive(value)?,
            b"master-reboot-down-after-period" => {
                self.reboot_down_after =
                    ids::parse_period(value).ok_or(Rejection::Expected("a number of milliseconds"))?;
            }
            b"auth-user" => self.login.user = unless_empty(value),
            b"auth-pass" => self.login.password = unless_empty(value),
            b"notification-script" => self.notification_script = script()?,
            b"client-reconfig-script" => self.client_reconfig_script = script()?,
            _ => return Err(Rejection::Unknown),
        }
        Ok(())
    }

    /// The options that take one value and have a line of their own in the file.
    pub fn values(&self) -> [(&'static str, Vec<u8>); 8] {
        [
            ("down-after-milliseconds", self.down_after.to_string().into()),
            ("failover-timeout", self.failover_timeout.to_string().into()),
            ("parallel-syncs", self.parallel_syncs.to_string().into()),
            ("master-reboot-down-after-period", self.reboot_down_after.to_string().into()),
            ("auth-user", self.login.user.clone().unwrap_or_default()),
            ("auth-pass", self.login.password.clone().unwrap_or_default()),
            ("notification-script", self.notification_script.clone().unwrap_or_default()),
            ("client-reconfig-script", self.client_reconfig_script.clone().unwrap_or_default()),
        ]
    }

    /// Renaming a command to its usual name undoes the renaming.
    pub fn rename_command(&mut self, usual: &[u8], actual: &[u8]) -> Result<(), Rejection> {
        if usual.is_empty() || actual.is_empty() {
            return Err(Rejection::Expected("two command names"));
        }
        if usual.eq_ignore_ascii_case(actual) {
            self.renamed_commands.remove(&usual.to_ascii_uppercase());
        } else {
            self.renamed_commands.insert(usual.to_ascii_uppercase(), actual.to_vec());
        }
        Ok(())
    }
}

/// The protocol's periods, which `SENTINEL DEBUG` shows and changes.
#[derive(Debug, Clone)]
pub(super) struct Timing {
    pub info_period: Millis,
    pub ping_period: Millis,
    pub ask_period: Millis,
    pub publish_period: Millis,
    pub default_down_after: Millis,
    pub default_failover_timeout: Millis,
    pub tilt_trigger: Millis,
    pub tilt_period: Millis,
    pub replica_reconf_timeout: Millis,
    pub min_link_reconnect_period: Millis,
    pub election_timeout: Millis,
    pub script_max_runtime: Millis,
    pub script_retry_delay: Millis,
}

impl Default for Timing {
    fn default() -> Self {
        Self {
            info_period: 10_000,
            ping_period: 1000,
            ask_period: 1000,
            publish_period: 2000,
            default_down_after: 30_000,
            default_failover_timeout: 180_000,
            tilt_trigger: 2000,
            tilt_period: 30_000,
            replica_reconf_timeout: 10_000,
            min_link_reconnect_period: 15_000,
            election_timeout: 10_000,
            script_max_runtime: 60_000,
            script_retry_delay: 30_000,
        }
    }
}

impl Timing {
    pub fn periods(&mut self) -> [(&'static str, &mut Millis); 13] {
        [
            ("INFO-PERIOD", &mut self.info_period),
            ("PING-PERIOD", &mut self.ping_period),
            ("ASK-PERIOD", &mut self.ask_period),
            ("PUBLISH-PERIOD", &mut self.publish_period),
            ("DEFAULT-DOWN-AFTER", &mut self.default_down_after),
            ("DEFAULT-FAILOVER-TIMEOUT", &mut self.default_failover_timeout),
            ("TILT-TRIGGER", &mut self.tilt_trigger),
            ("TILT-PERIOD", &mut self.tilt_period),
            ("SLAVE-RECONF-TIMEOUT", &mut self.replica_reconf_timeout),
            ("MIN-LINK-RECONNECT-PERIOD", &mut self.min_link_reconnect_period),
            ("ELECTION-TIMEOUT", &mut self.election_timeout),
            ("SCRIPT-MAX-RUNTIME", &mut self.script_max_runtime),
            ("SCRIPT-RETRY-DELAY", &mut self.script_retry_delay),
        ]
    }

    pub fn set(&mut self, option: &[u8], value: &[u8]) -> Result<(), Rejection> {
        let named = self.periods().into_iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(option));
        let (_, period) = named.ok_or(Rejection::Unknown)?;
        *period = positive_period(value)?;
        Ok(())
    }
}

pub(super) fn yes_no(value: &[u8]) -> Result<bool, Rejection> {
    ids::parse_yes_no(value).ok_or(Rejection::Expected("yes or no"))
}

pub(super) fn positive(value: &[u8]) -> Result<u32, Rejection> {
    ids::parse_positive(value).ok_or(Rejection::Expected("a number of 1 or more"))
}

fn positive_period(value: &[u8]) -> Result<Millis, Rejection> {
    let period = ids::parse_period(value).filter(|&period| period > 0);
    period.ok_or(Rejection::Expected("a positive number of milliseconds"))
}

fn unless_empty(value: &[u8]) -> Option<Vec<u8>> {
    (!value.is_empty()).then(|| value.to_vec())
}
