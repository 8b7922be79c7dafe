//! From an order to its certificate (RFC 8555 §7.4).

use std::time::Duration;

use instant_acme::{
    Account, AuthorizationStatus, CertificateIdentifier, ChallengeStatus, ChallengeType,
    Identifier, NewOrder, Order, OrderStatus,
};
use rcgen::{CertificateParams, DistinguishedName, KeyPair, PKCS_ECDSA_P256_SHA256};
use tokio::time::sleep;

use super::challenges::{Challenges, Proof};
use super::error::{AcmeError, describe};
use super::holdings::Holdings;
use super::record::OpenOrder;
use super::settings::Settings;
use super::transport::{Transport, with_good_nonce};
use super::{account, advice};
use crate::config::acme::ChallengeKind;

/// Between two looks at an order. It doubles.
const FIRST_POLL: Duration = Duration::from_millis(100);
const LONGEST_POLL: Duration = Duration::from_secs(5);

/// One try for a certificate, under the folder's lock.
pub struct Attempt<'a> {
    pub settings: &'a Settings,
    pub holdings: &'a Holdings,
    pub challenges: &'a Challenges,
    pub transport: &'a Transport,
}

/// What a finished order gave.
pub struct Obtained {
    /// The key, then the chain.
    pub pem: String,
    pub challenge: ChallengeKind,
}

impl Attempt<'_> {
    /// Finishes the order that was left open, or else makes one for each challenge in turn.
    pub async fn run(&self) -> Result<Obtained, AcmeError> {
        let account = account::open(self.settings, &self.holdings.folder, self.transport).await?;
        let record = self.holdings.record();

        if let Some(open) = record.order {
            match self.resume(&account, open).await {
                Err(error) if !error.ends_attempt() => {}
                outcome => return outcome,
            }
        }

        let mut kinds = self.settings.challenges.clone();
        kinds.sort_by_key(|kind| Some(*kind) != record.challenge);
        let mut failures = Vec::new();
        for kind in kinds {
            match self.order(&account, kind).await {
                Err(AcmeError::Validation(cause)) => failures.push(cause),
                outcome => return outcome,
            }
        }
        Err(AcmeError::Validation(failures.join("; ")))
    }

    async fn resume(&self, account: &Account, open: OpenOrder) -> Result<Obtained, AcmeError> {
        let order = with_good_nonce(async || account.order(open.url.clone()).await).await?;
        self.finish(order, open).await
    }

    async fn order(&self, account: &Account, kind: ChallengeKind) -> Result<Obtained, AcmeError> {
        let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?.serialize_pem();
        let order = self.place(account).await?;

        let open = OpenOrder {
            url: order.url().into(),
            key,
            challenge: kind,
            proofs: Vec::new(),
            was_resumed: false,
            outages: 0,
        };
        self.remember(&open)?;
        self.finish(order, open).await
    }

    async fn place(&self, account: &Account) -> Result<Order, AcmeError> {
        let domains = self.settings.domains.iter().cloned();
        let names: Vec<_> = domains.map(Identifier::Dns).collect();
        let send =
            async |new: NewOrder<'_>| with_good_nonce(async || account.new_order(&new).await).await;

        // RFC 9773 §5. The CA may object, as when another account ordered the old certificate.
        if let Some(old) = self.replaced() {
            match send(NewOrder::new(&names).replaces(old)).await {
                Err(error) if !error.ends_attempt() => {}
                outcome => return outcome,
            }
        }
        send(NewOrder::new(&names)).await
    }

    /// The certificate that is being renewed, if the CA has given advice on it.
    fn replaced(&self) -> Option<CertificateIdentifier<'static>> {
        let old = self.holdings.certificate()?;
        self.holdings.record().advice_on(&old)?.renew_at?;
        advice::identifier(&old)
    }

    fn remember(&self, open: &OpenOrder) -> Result<(), AcmeError> {
        let order = Some(open.clone());
        Ok(self.holdings.update(|record| record.order = order)?)
    }

    /// Takes an order on from whichever state it is in (§7.1.6).
    async fn finish(&self, mut order: Order, mut open: OpenOrder) -> Result<Obtained, AcmeError> {
        let challenge = open.challenge;

        if order.state().status == OrderStatus::Pending {
            open.proofs = with_good_nonce(async || proofs(&mut order, challenge).await).await?;
            let _published = self.challenges.publish(challenge, &open.proofs);
            self.remember(&open)?;

            ask_for_validation(&mut order, &open).await?;
            self.wait_while(&mut order, OrderStatus::Pending).await?;
        }
        if order.state().status == OrderStatus::Invalid {
            let cause = with_good_nonce(async || why_invalid(&mut order, challenge).await);
            return Err(cause.await?);
        }

        if order.state().status == OrderStatus::Ready {
            self.finalize(&mut order, &open.key).await?;
        }
        self.wait_while(&mut order, OrderStatus::Processing).await?;

        let chain = with_good_nonce(async || order.certificate().await).await?;
        let pem = open.key + &chain.unwrap_or_default();
        Ok(Obtained { pem, challenge })
    }

    async fn finalize(&self, order: &mut Order, key: &str) -> Result<(), AcmeError> {
        let mut params = CertificateParams::new(self.settings.domains.clone())?;
        params.distinguished_name = DistinguishedName::new();
        let request = params.serialize_request(&KeyPair::from_pem(key)?)?;

        match with_good_nonce(async || order.finalize_csr(request.der()).await).await {
            // §7.4. The CA may have taken an earlier try, whose answer was lost.
            Err(error) if error.is_problem("orderNotReady") => {
                with_good_nonce(async || order.refresh().await.map(drop)).await?;
                match order.state().status {
                    OrderStatus::Processing | OrderStatus::Valid => Ok(()),
                    _ => Err(error),
                }
            }
            outcome => outcome,
        }
    }

    /// The attempt's deadline is all that bounds this.
    async fn wait_while(&self, order: &mut Order, status: OrderStatus) -> Result<(), AcmeError> {
        let mut pause = FIRST_POLL;
        while order.state().status == status {
            sleep(pause.max(self.transport.retry_after().unwrap_or_default())).await;
            pause = LONGEST_POLL.min(pause * 2);
            with_good_nonce(async || order.refresh().await.map(drop)).await?;
        }
        Ok(())
    }
}

fn challenge_type(kind: ChallengeKind) -> ChallengeType {
    match kind {
        ChallengeKind::TlsAlpn => ChallengeType::TlsAlpn01,
        ChallengeKind::Http => ChallengeType::Http01,
    }
}

/// One for each domain that the CA has yet to validate. The order keeps what this fetches.
async fn proofs(order: &mut Order, kind: ChallengeKind) -> Result<Vec<Proof>, AcmeError> {
    let mut proofs = Vec::new();
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        let mut authorization = authorization?;
        if authorization.status != AuthorizationStatus::Pending {
            continue;
        }

        let domain = authorization.identifier().to_string();
        let Some(challenge) = authorization.challenge(challenge_type(kind)) else {
            let cause = "the CA does not offer it";
            return Err(AcmeError::validation(kind, &domain, cause));
        };
        proofs.push(Proof {
            domain,
            token: challenge.token.clone(),
            key_authorization: challenge.key_authorization().as_str().into(),
        });
    }
    Ok(proofs)
}

/// §7.5.1.
async fn ask_for_validation(order: &mut Order, open: &OpenOrder) -> Result<(), AcmeError> {
    let kind = open.challenge;
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        let mut authorization = authorization?;
        if authorization.status != AuthorizationStatus::Pending {
            continue;
        }
        let challenge = authorization.challenge(challenge_type(kind));
        let Some(mut challenge) = challenge.filter(|it| it.status == ChallengeStatus::Pending)
        else {
            continue;
        };

        match with_good_nonce(async || challenge.set_ready().await).await {
            Ok(()) => {}
            Err(error) if error.ends_attempt() => return Err(error),
            // The earlier process may have asked already.
            Err(error) if open.was_resumed && error.is_problem("malformed") => {}
            // Some CAs validate before they answer.
            Err(error) => {
                let domain = challenge.identifier().to_string();
                return Err(AcmeError::validation(kind, &domain, &error.to_string()));
            }
        }
    }
    Ok(())
}

/// The problem is with the challenge that failed, and seldom with the order.
async fn why_invalid(order: &mut Order, kind: ChallengeKind) -> Result<AcmeError, AcmeError> {
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        let mut authorization = authorization?;
        with_good_nonce(async || authorization.refresh().await.map(drop)).await?;

        let mut challenges = authorization.challenges.iter();
        if let Some(problem) = challenges.find_map(|challenge| challenge.error.as_ref()) {
            let domain = authorization.identifier().to_string();
            return Ok(AcmeError::validation(kind, &domain, &describe(problem)));
        }
    }

    let problem = order.state().error.as_ref();
    let cause = problem.map_or("the CA gave no reason".into(), describe);
    Ok(AcmeError::validation(kind, "the order", &cause))
}
