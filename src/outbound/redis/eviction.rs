//! What a server does with keys once its memory is full.

use redis::Value;

use crate::observe;

#[derive(PartialEq)]
pub enum EvictionPolicy {
    Keeps,
    Evicts(String),
    Hidden,
}

impl EvictionPolicy {
    /// Reads the answer to `INFO memory`. A cluster gives one for each node.
    pub fn read(info: &Value) -> Self {
        if let Value::Map(nodes) = info
            && !nodes.is_empty()
        {
            let mut policies = nodes.iter().map(|(_, info)| Self::read(info));
            return policies
                .find(|policy| *policy != Self::Keeps)
                .unwrap_or(Self::Keeps);
        }

        let text: String = redis::from_redis_value_ref(info).unwrap_or_default();
        let mut lines = text.lines();
        match lines.find_map(|line| line.strip_prefix("maxmemory_policy:")) {
            Some("noeviction") => Self::Keeps,
            Some(policy) => Self::Evicts(policy.into()),
            None => Self::Hidden,
        }
    }

    pub fn warn(&self, store: &str) {
        let (message, detail) = match self {
            Self::Keeps => return,
            Self::Evicts(policy) => (
                "store may evict keys",
                format!(
                    "under maxmemory-policy {policy}, a used or revoked token passes again once \
                     memory is full; set it to noeviction"
                ),
            ),
            Self::Hidden => (
                "store hides its eviction policy",
                "INFO does not show it; make sure that maxmemory-policy is noeviction".into(),
            ),
        };
        observe::warn(message)
            .text("name", store)
            .text("detail", &detail)
            .send();
    }
}
