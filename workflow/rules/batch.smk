# Take many runs of a sweep through all their stages, in one process.
rule batch:
    input:
        lambda wildcards: CALL.order(wildcards.batch).shared_fits,
    output:
        receipt=f"{CALL.folder}/{{batch}}.json",
    log:
        f"{ROOT}/logs/batch/{{batch}}.log",
    benchmark:
        f"{ROOT}/logs/batch/{{batch}}.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(2000),
        runtime=lambda wildcards, attempt: CALL.order(wildcards.batch).minutes * 2 ** (attempt - 1),
        gpu=lambda wildcards: CALL.order(wildcards.batch).gpus,
        attempt=lambda wildcards, attempt: attempt,
    params:
        order=lambda wildcards: CALL.order_path(wildcards.batch),
    script:
        "../scripts/batch.py"
