# A rule for each stage of the table from synthesize on, such as integrate, certify, dynamics and stress.
for stage in (each for each in STAGES.values() if each.name not in ("spec", "sample", "train", "measure")):

    rule:
        name:
            stage.name
        input:
            stage_inputs(stage.name),
        output:
            **{stage.product: product_file(stage.product)},
        log:
            f"{ROOT}/logs/{{run}}/{stage.name}.log",
        benchmark:
            f"{ROOT}/logs/{{run}}/{stage.name}.tsv"
        group:
            "run"
        conda:
            ENVIRONMENT
        threads: 1
        resources:
            mem_mb=growing(1000),
            runtime=growing(stage.minutes),
        params:
            recorded=recorded,
            given=stage_values(stage.name),
            keep_failure=bool(PLAN.sweep),
            code=stage_code(stage.name),
        script:
            "../scripts/stage.py"


# Measure the errors, and gather every metric of the run.
rule measure:
    input:
        stage_inputs("measure"),
    output:
        metrics=f"{RUN}/metrics.json",
        record=f"{RUN}/run.json",
    log:
        f"{ROOT}/logs/{{run}}/measure.log",
    benchmark:
        f"{ROOT}/logs/{{run}}/measure.tsv"
    group:
        "run"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(5),
    params:
        recorded=recorded,
        given=stage_values("measure"),
        record=lambda wildcards: point(wildcards).record,
        code=stage_code("measure", "measure"),
    script:
        "../scripts/measure.py"


# Try the paper's claims on τ and on δ(t) on one of its examples.
rule claims:
    input:
        products("source", "fit"),
    output:
        claims=f"{RUN}/{CLAIMS_FILE}",
    log:
        f"{ROOT}/logs/{{run}}/claims.log",
    benchmark:
        f"{ROOT}/logs/{{run}}/claims.tsv"
    group:
        "run"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(5),
    params:
        key=lambda wildcards: point(wildcards).key,
        settings=lambda wildcards: vars(point(wildcards).settings),
        code=code("claims"),
    script:
        "../scripts/claims.py"


# Lower τ on the limit cycle, in both forms.
rule tau_study:
    input:
        source=lambda _: SPEC.format(spec=TAU_STUDY.spec.key),
        fit=lambda _: FIT.format(fit=TAU_STUDY.fit_key),
    output:
        study=f"results/{STAGE_FOLDER}/tau_study.npz",
    log:
        f"{ROOT}/logs/tau_study.log",
    benchmark:
        f"{ROOT}/logs/tau_study.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(10),
    params:
        settings=lambda _: vars(TAU_STUDY.settings),
        code=code("tau_study", RECIPES["precise"].trainer),
    script:
        "../scripts/tau_study.py"
