apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [kubernetes.yaml]
configMapGenerator:
  - name: portcullis
    files: [gateway.toml]
    # With a fixed name, an edit reloads the pods in place of replacing them.
    options: { disableNameSuffixHash: true }
