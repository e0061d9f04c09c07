# Needs an image with hdsign-dask, and a volume with the pipeline, its input and its output.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: hdsign-nightly
spec:
  schedule: "30 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # A retry resumes from the checkpoints, once the killed pod's lock has been silent for a minute.
      backoffLimit: 8
      template:
        spec:
          restartPolicy: Never
          containers:
            - name: driver
              image: your-image-with-hdsign-dask
              command: [python, -m, hdsign_dask, run, /data/nightly.yaml]
              resources:
                limits: {cpu: "4", memory: 8Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: cohort-data}
