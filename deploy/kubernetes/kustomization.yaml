# kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - service.yaml
  - statefulset.yaml
configMapGenerator:
  - name: blindrx
    files: [streams.toml]
    options: {disableNameSuffixHash: true} # so that a change reloads the pods, rather than replacing them
images:
  - name: blindrx
    newName: your-registry/blindrx # where you pushed the image
    newTag: 0.1.0
