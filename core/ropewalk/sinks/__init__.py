"""What sink plugins stand on."""
