"""TLS keys that last for one run."""

import datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Security

_LIFETIME = datetime.timedelta(days=365)
# A node's clock may be behind ours.
_CLOCK_SKEW = datetime.timedelta(hours=1)


def temporary_security() -> Security:
    """Make one self-signed key for scheduler, workers and client, and trust no other.

    `Security.temporary` does the same with RSA, whose primes take a tenth of a small job to find.
    """
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "unspeckle")])
    start = datetime.datetime.now(datetime.UTC) - _CLOCK_SKEW
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=start,
        not_valid_after=start + _LIFETIME,
    ).sign(key, hashes.SHA256())
    public = certificate.public_bytes(serialization.Encoding.PEM).decode()
    private = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    ).decode()
    roles = {
        f"tls_{role}_{part}": text
        for role in ("client", "scheduler", "worker")
        for part, text in (("cert", public), ("key", private))
    }
    return Security(require_encryption=True, tls_ca_file=public, **roles)
